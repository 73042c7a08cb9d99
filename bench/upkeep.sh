# shellcheck shell=bash disable=SC2016
# The parts of bench/run that measure what a node's own work costs.

# A minute with scrub always at work, beside the operations that met no checkpoint in a minute
# without scrub.
part_steady() {
    local row quiet
    for _ in $(rounds 3); do
        for row in rand_read_4k_d32 durable_write_4k_d1 durable_write_4k_d32; do
            start_node --scrub-rate 0
            quiet=$(measure $row 60 | jq '.p99_between_checkpoints // .p99')
            stop_node
            start_node --scrub-hours 0
            measure $row 60 | with quiet "$quiet"
            stop_node
        done
    done >"$SCRATCH/results"
    table .row "Row | p99 with neither, µs | With both | Ratio (range) | Checkpoints" '[
        "`\(.[0].row)`", (map(.quiet), map(.p99) | median | round), (map(.p99 / .quiet) | ratio),
        (map(.checkpoints // "") | median)]'
}

# kill_among KEYS: fills a new device with keys, changes them at random, and kills the node.
kill_among() {
    local load kibibytes began
    format
    start_node --cache 64M --scrub-rate 0
    : >"$SCRATCH/rows"
    "$PLAIT" bench node --size 8M --keys "$1" --seconds 10 meta_{batch,get}_d32 >>"$SCRATCH/rows" &
    load=$!
    until [[ -s $SCRATCH/rows ]]; do
        kill -0 $load
        sleep 0.05
    done
    kibibytes=$(awk '/^VmHWM/ {print $2}' "/proc/$NODE/status")
    kill -KILL $load "$NODE"
    wait $load "$NODE" 2>/dev/null || true
    sleep 1 # For the kernel to release the device.
    began=${EPOCHREALTIME/[.,]/}
    start_node --cache 64M --scrub-rate 0
    echo "{\"keys\": $1, \"kibibytes\": $kibibytes, \"micros\": $((${EPOCHREALTIME/[.,]/} - began))}"
    stop_node
}

part_keys() {
    for _ in $(rounds); do
        kill_among 1000000
        kill_among 10000000
    done >"$SCRATCH/results"
    format
    table .keys "Keys | Peak memory, MiB | Recovery, ms (range)" '[
        .[0].keys, (map(.kibibytes / 1024) | median | round),
        (map(.micros / 1000 | round) | "\(median) (\(min)–\(max))")]'
}

cpu_nanos() { cat "/proc/$NODE"/task/*/schedstat | jq -s '[range(0; length; 3) as $n | .[$n]] | add'; }

part_idle() {
    local before
    start_node
    measure durable_write_4k_d32 >/dev/null
    before=$(cpu_nanos)
    sleep 30
    jq -nr "($(cpu_nanos) - $before) / 30e9 * 1e5 | round / 1e3 | \"\(.)% of a core, in the 30 s after a load\""
    stop_node
}
