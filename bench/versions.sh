# shellcheck shell=bash disable=SC2016
# The parts of bench/run that measure snapshots and branches. They print `name value unit` rows,
# each the median of its rounds. PARTITIONS (1) is the clusters', and SHRINK (1 to 100) divides the
# sizes, for a trial.

SHRINK=${SHRINK:-1}
# For the parts whose rounds are long.
FEW_ROUNDS=$((ROUNDS < 3 ? ROUNDS : 3))

# on CLUSTER COMMAND...: of one of the clusters that these parts make.
on() { "$PLAIT" --cluster "$SCRATCH/versions-$1" "${@:2}"; }

# start_versioned CLUSTER: mounts main at $SCRATCH/versions-CLUSTER/mnt.
start_versioned() { on "$1" up --detach --size 2G --scrub-rate 0 --partitions "${PARTITIONS:-1}" >/dev/null; }

stop_versioned() {
    local folder
    for folder in "$SCRATCH"/versions-*; do
        [[ -e $folder ]] || continue
        "$PLAIT" --cluster "$folder" down 2>/dev/null || true
        rm -rf --one-file-system "$folder"
    done
}

# mount_branch CLUSTER BRANCH: at $SCRATCH/versions-CLUSTER/BRANCH.
mount_branch() { on "$1" mount "$SCRATCH/versions-$1/$2" --branch "$2" --detach >/dev/null; }

unmount_branch() { on "$1" umount "$SCRATCH/versions-$1/$2"; }

# populate DIRECTORY FILES: empty ones, named 0/0 and so on, a thousand to a directory.
populate() (
    cd "$1" || exit
    seq 0 $((($2 - 1) / 1000)) | xargs mkdir
    seq 0 $(($2 - 1)) | awk '{print int($1 / 1000) "/" $1}' | xargs touch
    sync .
)

# micros COMMAND...: how long it takes.
micros() {
    local began=${EPOCHREALTIME/[.,]/}
    "$@" >/dev/null || exit
    echo $((${EPOCHREALTIME/[.,]/} - began))
}

# sample NAME UNIT NUMERATOR [DENOMINATOR]: one round's figure.
sample() { jq -nr --arg name "$1" --arg unit "$2" "\"\(\$name) \($3 / ${4:-1}) \(\$unit)\"" >>"$SCRATCH/samples"; }

# Prints the median of each name's samples, and ends the part.
report() {
    stop_versioned
    jq -Rnr '[inputs | split(" ")] | to_entries | group_by(.value[0]) | sort_by(.[0].key)[] | map(.value)
        | "\(.[0][0]) \(map(.[1] | tonumber) | sort | .[length / 2 | floor] * 100 | round / 100) \(.[0][2])"' "$SCRATCH/samples"
    rm "$SCRATCH/samples"
}

# Making a branch and merging ten changed files, in a small tree and in a large one.
part_forks() {
    local sizes=($((1000 / SHRINK)) $((100000 / SHRINK))) files round file made merged took
    for files in "${sizes[@]}"; do
        start_versioned "$files"
        populate "$SCRATCH/versions-$files/mnt" "$files"
    done
    for round in $(rounds); do
        took=()
        for files in "${sizes[@]}"; do
            made=$(micros on "$files" branch create b)
            mount_branch "$files" b
            for file in $(shuf -i "0-$((files - 1))" -n 10); do
                echo "$round" >"$SCRATCH/versions-$files/b/$((file / 1000))/$file"
            done
            unmount_branch "$files" b
            merged=$(micros on "$files" branch merge b)
            took+=($((made + merged)))
            sample "branch_and_merge_among_$files" ms $((made + merged)) 1000
        done
        sample branch_and_merge_large_over_small ratio "${took[1]}" "${took[0]}"
    done
    report
}

used_bytes() { on "$1" status --json | jq '.capacity_bytes - .free_bytes'; }

# Snapshots of an idle tree. The time is the whole command's, so `snapshot list` is set beside it.
part_snapshots() {
    local round before took
    start_versioned idle
    populate "$SCRATCH/versions-idle/mnt" $((100000 / SHRINK))
    head -c $((256 * 1048576 / SHRINK)) /dev/urandom >"$SCRATCH/versions-idle/mnt/large"
    # A restart ends the work that is left over from filling it.
    on idle down
    on idle up --detach >/dev/null
    sleep 3
    for round in $(rounds); do
        before=$(used_bytes idle)
        took=$(micros on idle snapshot create "$round")
        sample idle_snapshot ms "$took" 1000
        sample idle_snapshot_space bytes $(($(used_bytes idle) - before))
        took=$(micros on idle snapshot list)
        sample snapshot_list ms "$took" 1000
    done
    report
}

# The most that any of a cluster's namespace servers has held, in KiB.
server_peak() {
    local pid
    for pid in $(on "$1" status --json | jq '.processes[] | select(.role == "namespace").pid'); do
        awk '/^VmHWM/ {print $2}' "/proc/$pid/status"
    done | sort -n | tail -n 1
}

# Merging many new files, by servers that have just started.
part_merges() {
    local entries took
    for _ in $(rounds $FEW_ROUNDS); do
        for entries in $((10000 / SHRINK)) $((100000 / SHRINK)); do
            start_versioned merge
            on merge branch create b
            mount_branch merge b
            populate "$SCRATCH/versions-merge/b" $entries
            on merge down
            on merge up --detach >/dev/null
            sample "server_memory_before_$entries" MiB "$(server_peak merge)" 1024
            took=$(micros on merge branch merge b)
            sample "merge_$entries" ms "$took" 1000
            sample "server_memory_peak_$entries" MiB "$(server_peak merge)" 1024
            stop_versioned
        done
    done
    report
}

# Replaces a snapshot every second, until it is killed.
keep_sealing() {
    while sleep 1; do
        on sealing snapshot delete latest 2>/dev/null || true
        on sealing snapshot create latest
    done
}

# sample_rates BASE RUN...: each rate in $SCRATCH/rows-RUN, and its ratio to BASE's.
sample_rates() {
    local run name value unit
    local -A base
    for run; do
        while read -r name value unit; do
            [[ $unit == */s ]] || continue
            sample "${name}_$run" "$unit" "$value"
            if [[ $run == "$1" ]]; then
                base[$name]=$value
            else
                sample "${name}_${run}_over_$1" ratio "$value" "${base[$name]}"
            fi
        done <"$SCRATCH/rows-$run"
    done
}

# `plait bench fs` on a plain main, on one with 100 snapshots, in a branch, and on a main that is
# sealed all the time, so that the workload meets what a snapshot shares.
part_overhead() {
    local files=$((10000 / SHRINK)) cluster sealer number file
    local -A views=([plain]=mnt [snapshots]=mnt [branch]=b [sealing]=mnt)
    for cluster in plain snapshots branch sealing; do
        start_versioned $cluster
        populate "$SCRATCH/versions-$cluster/mnt" $files
    done
    for number in $(seq $((100 / SHRINK))); do
        for file in $(shuf -i "0-$((files - 1))" -n 20); do
            echo "$number" >"$SCRATCH/versions-snapshots/mnt/$((file / 1000))/$file"
        done
        on snapshots snapshot create "$number"
    done
    on branch branch create b
    mount_branch branch b
    for _ in $(rounds $((2 * ROUNDS - 1))); do
        # Shuffled, since each leaves work in the background that costs the next in line.
        for cluster in $(shuf -e plain snapshots branch sealing); do
            if [[ $cluster == sealing ]]; then
                keep_sealing >/dev/null 2>&1 &
                sealer=$!
            fi
            "$PLAIT" bench fs "$SCRATCH/versions-$cluster/${views[$cluster]}" "${FS_ROWS[@]}" \
                --size $((SHRINK > 32 ? 8 : 256 / SHRINK))M --seconds "$(jq -n "$ROW_SECONDS / 3")" >"$SCRATCH/rows-$cluster"
            [[ $cluster != sealing ]] || kill "$sealer"
            sleep 2
        done
        sample_rates plain snapshots branch sealing
    done
    report
}

# session BRANCH DIRECTORIES: two processes each make that many in its root, and then it is merged.
session() {
    local makers=() maker
    on sessions branch create "$1"
    mount_branch sessions "$1"
    for maker in a b; do
        (cd "$SCRATCH/versions-sessions/$1" && seq -f "$maker%.0f" "$2" | xargs mkdir) &
        makers+=($!)
    done
    for maker in "${makers[@]}"; do wait "$maker"; done
    on sessions branch merge "$1" >/dev/null 2>"$SCRATCH/$1.log" || { cat "$SCRATCH/$1.log" >&2; exit 1; }
}

# Section 10.3 of the thesis on Tofu: eight branches at once make the same directories. One round.
part_sessions() {
    local each=$((10000 / SHRINK)) sessions=() number began took
    start_versioned sessions
    began=${EPOCHREALTIME/[.,]/}
    for number in {1..8}; do
        session "s$number" $each &
        sessions+=($!)
    done
    for number in "${sessions[@]}"; do wait "$number"; done
    took=$((${EPOCHREALTIME/[.,]/} - began))
    (($(on sessions ls | wc -l) == 2 * each)) || { echo "The merges have lost directories" >&2; exit 1; }
    sample sessions_time s $took 1000000
    sample sessions_mkdir ops/s $((16 * each * 1000000)) $took
    report
}

part_versions() {
    part_forks
    part_snapshots
    part_merges
    part_overhead
    part_sessions
}
