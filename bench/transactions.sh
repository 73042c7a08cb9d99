# shellcheck shell=bash
# The parts of bench/run that measure transactions and archives, in the manner of versions.sh.

# rate_of ROW FILE: from what `plait bench` has printed.
rate_of() { awk -v row="$1" '$1 == row {print $2}' "$2"; }

part_commits() {
    local clients row took
    start_versioned txn
    for _ in $(rounds); do
        for clients in 16 1; do
            on txn bench txn --clients $clients --seconds "$ROW_SECONDS" >"$SCRATCH/rows"
            for row in create_fsync txn_create txn_update; do
                sample "${row}_$clients" ops/s "$(rate_of $row "$SCRATCH/rows")"
            done
        done
        "$PLAIT" bench fs "$SCRATCH/versions-txn/mnt" --seconds "$(jq -n "$ROW_SECONDS + 1")" create_fsync_4k >/dev/null &
        on txn bench txn --seconds "$ROW_SECONDS" txn_create >"$SCRATCH/rows"
        wait $!
        sample txn_create_16_beside_writer ops/s "$(rate_of txn_create "$SCRATCH/rows")"
        for _ in 1 2 3; do
            took=$(micros on txn txn -- true)
            sample txn_true ms "$took" 1000
        done
    done
    report
}

# `plait bench fs` on main, alone and beside other work in other directories.
part_bystanders() {
    local -A loads=([100_txn]='--rate 100 txn_create' [all_txn]=txn_create [all_plain]=create_fsync)
    local load loader row seconds
    seconds=$(jq -n "$ROW_SECONDS / 3")
    start_versioned txn
    for _ in $(rounds $((2 * ROUNDS - 1))); do
        for load in $(shuf -e alone "${!loads[@]}"); do
            if [[ $load != alone ]]; then
                # shellcheck disable=SC2086
                "$PLAIT" --cluster "$SCRATCH/versions-txn" bench txn --seconds 1000 ${loads[$load]} 2>"$SCRATCH/log" &
                loader=$!
            fi
            sleep 1
            "$PLAIT" bench fs "$SCRATCH/versions-txn/mnt" "${FS_ROWS[@]}" --size $((256 / SHRINK))M \
                --seconds "$seconds" >"$SCRATCH/rows-$load"
            if [[ $load != alone ]]; then
                kill "$loader"
                wait "$loader" || grep -q interrupted "$SCRATCH/log"
            fi
        done
        for load in "${!loads[@]}"; do
            for row in seq_write rand_write_fsync_4k create_fsync_4k create rename unlink; do
                sample "${row}_beside_$load" ratio "$(rate_of $row "$SCRATCH/rows-$load")" "$(rate_of $row "$SCRATCH/rows-alone")"
            done
        done
    done
    report
}

# Changing ten files in a transaction and exporting that change, in a small tree and in a large one.
part_archives() {
    local sizes=($((1000 / SHRINK)) $((100000 / SHRINK))) files round paths took
    for files in "${sizes[@]}"; do
        start_versioned "$files"
        populate "$SCRATCH/versions-$files/mnt" "$files"
        on "$files" snapshot create 0
    done
    for round in $(rounds); do
        for files in "${sizes[@]}"; do
            paths=$(shuf -i "0-$((files - 1))" -n 10 | awk '{printf "%d/%d ", $1 / 1000, $1}')
            took=$(micros on "$files" txn -- sh -c "echo $round | tee $paths")
            sample "txn_among_$files" ms "$took" 1000
            on "$files" snapshot create "$round"
            took=$(micros on "$files" snapshot export "$round" --since $((round - 1)))
            sample "incremental_export_among_$files" ms "$took" 1000
        done
    done
    head -c $((512 / SHRINK))M /dev/urandom >"$SCRATCH/versions-${sizes[0]}/mnt/large"
    for files in "${sizes[@]}"; do
        on "$files" snapshot create whole
        for _ in $(rounds "$FEW_ROUNDS"); do
            took=$(micros on "$files" snapshot export whole "$SCRATCH/archive")
            sample "export_$files" ms "$took" 1000
            start_versioned new
            took=$(micros on new snapshot import "$SCRATCH/archive")
            sample "import_$files" ms "$took" 1000
            on new down
            rm -r "$SCRATCH/archive" "$SCRATCH/versions-new"
        done
    done
    report
}

part_transactions() {
    part_commits
    part_bystanders
    part_archives
}
