# shellcheck shell=bash disable=SC2016
# The parts of bench/run that compare rates. In each round both sides run a row, one straight after
# the other, and a ratio is the median of those pairs.

# With 1 MiB blocks, operations a second are also MiB a second.
fio_rate() {
    fio --name=peer --filename="$SCRATCH/fio" --size=1G --ioengine=io_uring --direct=1 --time_based \
        --runtime="$ROW_SECONDS" --output-format=json "$@" | jq '.jobs[0] | .read.iops + .write.iops'
}

part_fio() {
    local row words peer rows=(
        "rand_read_4k_d1 --rw=randread --bs=4k --iodepth=1"
        "rand_read_4k_d32 --rw=randread --bs=4k --iodepth=32"
        "durable_write_4k_d1 --rw=randwrite --bs=4k --iodepth=1 --sync=dsync"
        "durable_write_4k_d32 --rw=randwrite --bs=4k --iodepth=32 --sync=dsync"
        "seq_read_1m --rw=read --bs=1M --iodepth=8"
        "seq_write_1m --rw=write --bs=1M --iodepth=8 --sync=dsync"
        meta_batch_d32
        meta_get_d32
    )
    dd if=/dev/urandom of="$SCRATCH/fio" bs=4M count=256 iflag=fullblock oflag=direct conv=fsync status=none
    start_node --scrub-rate 0
    for _ in $(rounds); do
        for row in "${rows[@]}"; do
            read -ra words <<<"$row"
            peer=null
            ((${#words[@]} == 1)) || peer=$(fio_rate "${words[@]:1}")
            measure "${words[0]}" | with peer "$peer"
        done
    done >"$SCRATCH/results"
    stop_node
    rm "$SCRATCH/fio"
    table .row "Row | Unit | Plait | fio | Ratio (range) | p50 / p99 / p99.9, µs" '[
        "`\(.[0].row)`", .[0].unit, (map(.rate) | median),
        if .[0].peer then (map(.peer) | median | round), (map(.rate / .peer) | ratio) else "", "" end,
        ([map(.p50), map(.p99), map(.["p99.9"])] | map(median | round) | join(" / "))]'
    echo
    table .row "For each operation of | Device bytes | Writes | Flushes" 'select(.[0].device_bytes) | [
        "`\(.[0].row)`", (map(.device_bytes) | median | round),
        (map(.device_writes), map(.device_flushes) | median | places(2))]'
}

rados() { bench/peers/ceph rados "$SCRATCH/ceph" -p bench "$@"; }

# beside_rados ROW MODE DEPTH OPTION...
beside_rados() {
    local peer
    peer=$(rados bench "$ROW_SECONDS" "$2" -t "$3" --no-cleanup "${@:4}" | awk '/^Average IOPS/ {print $3}')
    measure "$1" | with peer "$peer"
}

part_ceph() {
    bench/peers/ceph up "$SCRATCH/ceph"
    start_node --scrub-rate 0
    for _ in $(rounds); do
        # Each read is of the objects that the write before it made.
        beside_rados durable_write_4k_d32 write 32 -b 4096
        beside_rados rand_read_4k_d32 rand 32
        rados cleanup >/dev/null
        beside_rados durable_write_4k_d1 write 1 -b 4096
        rados cleanup >/dev/null
        beside_rados seq_write_1m write 8 -b 1048576
        beside_rados seq_read_1m seq 8
        rados cleanup >/dev/null
    done >"$SCRATCH/results"
    stop_node
    bench/peers/ceph down "$SCRATCH/ceph"
    table .row "Row | Unit | Plait | rados bench | Ratio (range)" '[
        "`\(.[0].row)`", .[0].unit, (map(.rate), map(.peer) | median), (map(.rate / .peer) | ratio)]'
}

# tuned_rates SETTING...
tuned_rates() {
    start_node --scrub-rate 0 "$@"
    "$PLAIT" bench node --size 1G --seconds "$ROW_SECONDS" rand_read_4k_d{1,32} durable_write_4k_d{1,32} |
        awk '$3 == "ops/s" {print $2}' | jq -sc >"$SCRATCH/rates"
    stop_node
}

part_tuning() {
    local setting usual
    for _ in $(rounds); do
        for setting in --registered-files=off --registered-buffers=off --sqpoll=on --iopoll=on --poll-micros={0,500}; do
            tuned_rates
            usual=$(<"$SCRATCH/rates")
            tuned_rates "$setting"
            jq -c --arg setting "$setting" --argjson usual "$usual" \
                '{$setting, ratios: [[., $usual] | transpose[] | .[0] / .[1]]}' "$SCRATCH/rates"
        done
    done >"$SCRATCH/results"
    table .setting "Beside the defaults | Read, depth 1 | Read, depth 32 | Write, depth 1 | Write, depth 32" '
        ["`\(.[0].setting)`"] + (map(.ratios) | transpose | map(ratio))'
}
