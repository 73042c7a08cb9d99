# shellcheck shell=bash
# Network namespaces 1 to 4, at 10.9.0.N, with nothing between them but link.py.

ROUND_TRIP_MS=${ROUND_TRIP_MS:-100}
declare -A WAN_HOLDERS=()

# inside N COMMAND...: it shares our mounts, which `ip netns exec` would not.
inside() { nsenter --net --target "${WAN_HOLDERS[$1]}" "${@:2}"; }

# hold NAME COMMAND...: runs it in a new namespace, and returns once it has printed a line.
hold() {
    mkfifo "$SCRATCH/spoken"
    unshare --net "${@:2}" >"$SCRATCH/spoken" &
    WAN_HOLDERS[$1]=$!
    read -r _ <"$SCRATCH/spoken"
    rm "$SCRATCH/spoken"
}

start_wan() {
    local number
    ((${#WAN_HOLDERS[@]} == 0)) || return 0
    need_packages iproute2 python3 util-linux
    hold link python3 bench/link.py 4 "$ROUND_TRIP_MS"
    for number in 1 2 3 4; do
        hold $number sh -c 'echo; exec sleep infinity'
        inside link ip link set wan$number netns "${WAN_HOLDERS[$number]}"
        inside $number ip address add 10.9.0.$number/24 dev wan$number
        # Large packets spare the processors, which the link shares with what is measured.
        inside $number ip link set wan$number mtu 9000 txqueuelen 10000 up
        inside $number ip link set lo up
    done
}

# All that has been sent so far, with the headers of IP and TCP.
wan_bytes() {
    local number
    for number in 1 2 3 4; do inside $number ip -json -stats link show wan$number; done |
        jq -s 'map(.[0].stats64.tx.bytes) | add'
}

# await COMMAND...: for up to ten minutes.
await() {
    local deadline=$((SECONDS + 600))
    until "$@"; do
        ((SECONDS < deadline)) || { echo "Gave up on: $*" >&2; exit 1; }
        sleep 0.01
    done
}
