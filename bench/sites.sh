# shellcheck shell=bash disable=SC2317
# The parts of bench/run that measure sites across the network of wan.sh, in the manner of
# versions.sh. A cluster named xN lives in namespace N.

at() { inside "${1: -1}" "$PLAIT" --cluster "$SCRATCH/versions-$1" "${@:2}"; }

top() { echo "$SCRATCH/versions-$1/mnt"; }

# start_sites CLUSTER...: the others join the first.
start_sites() {
    local site
    start_wan
    for site; do
        at "$site" up --detach --size 3G --scrub-rate 0 --site "$site" --listen "10.9.0.${site: -1}" >/dev/null
        [[ $site == "$1" ]] || at "$1" site invite | at "$site" site join - 2>/dev/null
    done
    at "$1" site sync
}

# carried NAME COMMAND...: samples how long it takes, and how much crosses the network meanwhile.
carried() {
    local before took
    before=$(wan_bytes)
    took=$(micros "${@:2}")
    sample "$1" ms "$took" 1000
    sample "$1_sent" KiB $(($(wan_bytes) - before)) 1024
}

# `plait bench fs` on a site whose peer is attached or cut off, beside a cluster that is no site.
part_neighbours() {
    local cluster pid
    start_sites attached1 attached2
    # The peer and the link stand for other machines, so they get only processor time that is spare.
    for pid in "${WAN_HOLDERS[link]}" $(at attached2 status --json | jq '.processes[].pid'); do
        chrt --idle --all-tasks --pid 0 "$pid"
    done
    start_sites cut1 cut3
    inside 3 ip link set wan3 down
    at plain1 up --detach --size 3G --scrub-rate 0 --listen 10.9.0.1 >/dev/null
    for _ in $(rounds $((2 * ROUNDS - 1))); do
        for cluster in $(shuf -e plain attached cut); do
            "$PLAIT" bench fs "$(top "${cluster}1")" "${FS_ROWS[@]}" --size $((256 / SHRINK))M \
                --seconds "$(jq -n "$ROW_SECONDS / 3")" >"$SCRATCH/rows-$cluster"
            # What it has left to do must not fall on the next in line.
            at attached1 site sync
            sleep 4
        done
        sample_rates plain attached cut
    done
    inside 3 ip link set wan3 up
    chrt --other --pid 0 "${WAN_HOLDERS[link]}"
    report
}

part_delay() {
    local number took
    start_sites s1 s2
    for number in $(rounds $((4 * ROUNDS + 1))); do
        dd if=/dev/urandom of="$(top s1)/$number" bs=4K count=1 conv=fsync status=none
        took=$(micros await cmp -s "$(top s1)/$number" "$(top s2)/$number")
        sample small_file_shows ms "$took" 1000
        sleep "0.$((RANDOM % 10))"
    done
    report
}

part_deltas() {
    local round mebibytes=$((1024 / SHRINK))
    start_sites s1 s2
    head -c ${mebibytes}M /dev/urandom >"$(top s1)/large"
    mkdir "$(top s1)/0"
    populate "$(top s1)/0" $((100000 / SHRINK))
    at s1 site sync
    change() {
        dd if=/dev/urandom of="$(top s1)/large" bs=4K count=1 seek=$((RANDOM * 8 % (mebibytes * 256))) conv=notrunc status=none
        at s1 site sync
    }
    rename() { mv "$(top s1)/$(($1 - 1))" "$(top s1)/$1" && at s1 site sync; }
    sleep 10
    for round in $(rounds); do
        carried change_4k_of_1g change
        carried rename_100000 rename "$round"
    done
    cmp "$(top s1)/large" "$(top s2)/large"
    [[ -e $(top s2)/$round/0/0 ]]
    report
}

# Section 10.2 of the thesis on Tofu: four sites each create the same names, and then meet.
part_rivalry() {
    local names site sites=(s1 s2 s3 s4)
    meet() {
        for site in "${sites[@]}"; do at "$site" site resume; done
        at s1 site sync
    }
    for _ in $(rounds "$FEW_ROUNDS"); do
        for names in 100 400 900 $((9000 / SHRINK)); do
            start_sites "${sites[@]}"
            for site in "${sites[@]}"; do at "$site" site pause; done
            for site in "${sites[@]}"; do
                (cd "$(top "$site")" && for name in $(seq $names); do echo "$site" >"$name"; done && sync .)
            done
            carried "same_$names" meet
            for site in "${sites[@]}"; do (($(find "$(top "$site")" -type f | wc -l) == 4 * names)); done
            stop_versioned
        done
    done
    report
}

# Each of these has NAME_start, which sets FROM and TO, NAME_carry, which returns once TO has what
# FROM has, and NAME_stop.
plait_start() {
    start_sites s1 s2
    FROM=$(top s1) TO=$(top s2)
}
plait_carry() { at s1 site sync; }
plait_stop() { stop_versioned; }

part_peers() {
    local system file
    need_packages curl syncthing unison
    for _ in $(rounds "$FEW_ROUNDS"); do
        for system in $(shuf -e plait syncthing unison); do
            "${system}_start"
            copy() { cp -a /usr/include "$FROM" && "${system}_carry"; }
            carried "include_$system" copy
            sleep 5
            change() {
                for file in $(find /usr/include -maxdepth 1 -type f -printf '%P\n' | shuf -n 10); do
                    echo "/* $RANDOM */" >>"$FROM/include/$file"
                done
                "${system}_carry"
            }
            carried "ten_files_$system" change
            diff -r --no-dereference "$FROM/include" "$TO/include"
            "${system}_stop"
        done
    done
    report
}

part_sites() {
    part_neighbours
    part_delay
    part_deltas
    part_rivalry
    part_peers
}
