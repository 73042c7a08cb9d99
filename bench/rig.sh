# shellcheck shell=bash
# What the parts of bench/run share: an image, a node on it, and tables.

ROUNDS=${ROUNDS:-5} ROW_SECONDS=${ROW_SECONDS:-3}
# Of `plait bench fs`, for the parts that measure what a feature costs.
# shellcheck disable=SC2034
FS_ROWS=(seq_write seq_read rand_read_4k rand_write_fsync_4k create_fsync_4k create stat rename unlink)

# set_up FOLDER: the image is written in full, so that no write pays for the host's extents.
set_up() {
    SCRATCH=$(mktemp -d -p "$1" plait-bench.XXXXXX)
    export PLAIT_CLUSTER=$SCRATCH/node
    trap tear_down EXIT
    dd if=/dev/zero of="$SCRATCH/image" bs=4M count=2048 oflag=direct conv=fsync status=none
    format
}

tear_down() {
    local pid
    for pid in $(jobs -p); do kill "$pid" 2>/dev/null || true; done
    wait
    [[ ! -e $SCRATCH/ceph ]] || bench/peers/ceph down "$SCRATCH/ceph"
    [[ ! -e $SCRATCH/cluster ]] || "$PLAIT" --cluster "$SCRATCH/cluster" down 2>/dev/null || true
    stop_mirrored
    stop_versioned
    stop_nfs
    rm -rf --one-file-system "$SCRATCH"
}

format() { "$PLAIT" format --force "$SCRATCH/image" >/dev/null; }

# start_node SETTING...: returns once it serves, with its process ID in NODE.
start_node() {
    local said
    rm -f "$SCRATCH/ready"
    mkfifo "$SCRATCH/ready"
    "$PLAIT" node --listen 127.0.0.1:0 "$SCRATCH/image" "$@" >"$SCRATCH/ready" 2>"$SCRATCH/log" &
    NODE=$!
    read -r said <"$SCRATCH/ready" || true
    [[ $said == Serving* ]] || { cat "$SCRATCH/log" >&2; exit 1; }
}

stop_node() {
    kill "$NODE"
    wait "$NODE"
}

# measure ROW [SECONDS]: the row's figures as JSON: rate, p50, device_bytes and so on.
measure() {
    "$PLAIT" bench node --size 1G --seconds "${2:-$ROW_SECONDS}" "$1" |
        jq -Rnc --arg row "$1" '[inputs | split(" ")] | {row: $row, unit: .[0][2]} + (map({
            key: (.[0] | ltrimstr($row) | ltrimstr("_") | if . == "" then "rate" else . end),
            value: (.[1] | tonumber)}) | from_entries)'
}

# with KEY VALUE: adds a field, given in JSON, to the object on standard input.
with() { jq -c --arg key "$1" --argjson value "$2" '.[$key] = $value'; }

# table KEY HEADINGS CELLS: of $SCRATCH/results, one line for each value of KEY. CELLS is a jq
# list, computed from those results.
table() {
    jq -rs --arg headings "$2" '
        def median: sort | .[length / 2 | floor];
        def places($n): pow(10; $n) as $scale | . * $scale | round / $scale;
        def ratio: "\(median | places(2)) (\(min | places(2))–\(max | places(2)))";
        "| \($headings) |", "|\($headings | split("|") | map("---") | join("|"))|",
        (to_entries | group_by(.value | '"$1"') | sort_by(.[0].key)[] | map(.value)
            | '"$3"' | "| \(join(" | ")) |")' "$SCRATCH/results"
}

rounds() { seq "${1:-$ROUNDS}"; }
