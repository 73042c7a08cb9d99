# shellcheck shell=bash disable=SC2016
# The part of bench/run that sets ten times the files, or ten times the clients, beside the usual.

# lifetimes CACHE FILES MOUNTS PROCESSES: on a new cluster, with so many files for each process, and
# so many processes on each mount. Prints the seconds and the peak memory as JSON.
lifetimes() {
    local tops=() mount seconds
    cluster up --detach --force --device "$SCRATCH/image" --mount-cache "$1"
    for mount in $(seq "$3"); do
        cluster mount --detach "$SCRATCH/cluster/mnt$mount"
        for _ in $(seq "$4"); do tops+=("$SCRATCH/cluster/mnt$mount"); done
    done
    seconds=$(/usr/bin/python3 bench/lifetimes.py "$2" "${tops[@]}")
    "$PLAIT" --cluster "$SCRATCH/cluster" status --json | jq -r '.processes[] | "\(.role) \(.pid)"' |
        while read -r role pid; do
            awk -v role="$role" '/^VmHWM/ {printf "{\"%s\": %d}\n", role, $2 / 1024}' "/proc/$pid/status"
        done | jq -cs --argjson seconds "$seconds" '
            {$seconds, mount: (map(.mount) | max), namespace: (map(.namespace) | max), node: (map(.node) | max)}'
    cluster down
    rm -rf --one-file-system "$SCRATCH/cluster"
}

# tenfold TITLE USUAL LARGER: each of the two is the arguments of `lifetimes`.
tenfold() {
    local words
    read -ra words <<<"$2"
    lifetimes "${words[@]}" >"$SCRATCH/usual"
    read -ra words <<<"$3"
    lifetimes "${words[@]}" | with row "\"$1\"" | with usual "$(jq .seconds "$SCRATCH/usual")"
}

part_scale() {
    for _ in $(rounds 3); do
        tenfold '5,000 files and 50,000, which fit the cache' '256M 5000 1 1' '256M 50000 1 1'
        tenfold '20,000 files and 200,000, of which only the first fit' '256M 20000 1 1' '256M 200000 1 1'
        tenfold '20,000 files and 200,000, with a cache of 16M that neither fit' '16M 20000 1 1' '16M 200000 1 1'
        tenfold '16 processes and 160, with 300 files each' '256M 300 1 16' '256M 300 1 160'
        tenfold '2 mounts and 20, with 3,000 files each' '256M 3000 2 1' '256M 3000 20 1'
    done >"$SCRATCH/results"
    format
    table .row "What | Seconds | Ten times as much | Ratio (range) | Peak MiB of a mount | The server | The node" '[
        .[0].row, (map(.usual), map(.seconds) | median | places(1)), (map(.seconds / .usual) | ratio),
        (map(.mount), map(.namespace), map(.node) | max)]'
}
