# shellcheck shell=bash disable=SC2016
# The part of bench/run that sets a huge directory beside a small one, through a mount.

SMALL=10000 LARGE=1000000 CALLS=2000

# cluster COMMAND...: of the cluster that this part makes.
cluster() { "$PLAIT" --cluster "$SCRATCH/cluster" "$@" >/dev/null; }

# each ROW ENTRIES COMMAND...: gives the command the names on standard input, in that directory, and
# prints as JSON what one name took until all was durable.
each() {
    local names began
    names=$(cat)
    began=${EPOCHREALTIME/[.,]/}
    (cd "$SCRATCH/cluster/mnt/$2" && xargs "${@:3}" <<<"$names" && sync ..)
    echo "{\"row\": \"$1\", \"entries\": $2, \"micros\": $(((${EPOCHREALTIME/[.,]/} - began) / CALLS))}"
}

look_up() { shuf -i "1-$2" -n $CALLS | each "$1" "$2" stat --printf ''; }

create() { seq -f "new-$RANDOM-$RANDOM-%.0f" $CALLS | each "$1" "$2" touch; }

peak_memory() {
    local role pid
    for role in namespace mount; do
        pid=$("$PLAIT" --cluster "$SCRATCH/cluster" status --json | jq ".processes[] | select(.role == \"$role\").pid")
        awk -v role=$role '/^VmHWM/ {printf "Peak memory of the %s process: %d MiB\n", role, $2 / 1024}' "/proc/$pid/status"
    done
}

part_directory() {
    local entries
    cluster up --detach --size 2G --scrub-rate 0 --mount-cache 64M
    for entries in $LARGE $SMALL; do
        mkdir "$SCRATCH/cluster/mnt/$entries"
        (cd "$SCRATCH/cluster/mnt/$entries" && seq "$entries" | xargs touch && sync ..)
    done
    {
        for _ in $(rounds); do
            for entries in $SMALL $LARGE; do
                create "Create, by the mount that filled it" "$entries"
                look_up "Lookup, by that mount" "$entries"
            done
        done
        peak_memory >"$SCRATCH/memory"
        for _ in $(rounds); do
            for entries in $SMALL $LARGE; do
                cluster down
                cluster up --detach
                look_up "Lookup, after a restart" "$entries"
                create "Create, after a restart" "$entries"
            done
        done
    } >"$SCRATCH/results"
    cluster down
    table .row "Row | Among $SMALL, µs | Among $LARGE, µs | Ratio (range)" '
        .[0].row as $row | group_by(.entries) | map(map(.micros))
        | [$row, (.[] | median), (transpose | map(.[1] / .[0]) | ratio)]'
    echo
    cat "$SCRATCH/memory"
}
