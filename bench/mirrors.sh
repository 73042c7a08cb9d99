# shellcheck shell=bash disable=SC2016
# The part of bench/run that sets two copies beside one, on the same disk, for Plait, Ceph and Gluster.

MIRRORED=(plait ceph gluster)

# start_mirrored SYSTEM COPIES: mounts it at $SCRATCH/SYSTEM-COPIES/mnt.
start_mirrored() {
    local folder=$SCRATCH/$1-$2 devices=() copy
    if [[ $1 != plait ]]; then
        REPLICAS=$2 IMAGE_GIB=4 "bench/peers/$1" up "$folder"
        return
    fi
    for copy in $(seq "$2"); do
        dd if=/dev/zero of="$folder.$copy.img" bs=4M count=1024 oflag=direct conv=fsync status=none
        devices+=(--device "$folder.$copy.img")
    done
    "$PLAIT" --cluster "$folder" up --detach --nodes "$2" --copies "$2" --scrub-rate 0 "${devices[@]}" >/dev/null
}

stop_mirrored() {
    local folder system
    for folder in "$SCRATCH"/{plait,ceph,gluster}-[12]; do
        [[ -e $folder ]] || continue
        system=${folder##*/}
        case ${system%-*} in
        plait) "$PLAIT" --cluster "$folder" down 2>/dev/null || true ;;
        *) "bench/peers/${system%-*}" down "$folder" ;;
        esac
        rm -rf --one-file-system "$folder" "$folder".*.img
    done
}

# stream SYSTEM COPIES: writes a new file of 1 GiB and syncs it, and prints the rate as JSON.
stream() {
    local file=$SCRATCH/$1-$2/mnt/stream
    fio --name=stream --filename="$file" --size=1G --rw=write --bs=1M --ioengine=psync \
        --fallocate=none --create_on_open=1 --end_fsync=1 --output-format=json |
        jq -c --arg system "$1" --argjson copies "$2" '{$system, $copies, rate: (.jobs[0].write.bw / 1024)}'
    rm "$file"
    # Its space is freed in the background, which must not cost the next in line.
    sync
    sleep 3
}

part_mirrors() {
    local system copies
    for system in "${MIRRORED[@]}"; do
        for copies in 1 2; do start_mirrored "$system" $copies; done
    done
    for _ in $(rounds); do
        for system in "${MIRRORED[@]}"; do
            for copies in 1 2; do stream "$system" $copies; done
        done
    done | jq -cs 'map(select(.system == "plait" and .copies == 2).rate) as $ours | .[] | . + {$ours}' >"$SCRATCH/results"
    stop_mirrored
    table .system "System | One copy, MiB/s | Two, MiB/s | Two over one (range) | Plait's two over its two (range)" '
        .[0] as {$system, $ours} | group_by(.copies) | map(map(.rate))
        | [$system, (.[] | median | round), (transpose | map(.[1] / .[0]) | ratio),
            ([$ours, .[1]] | transpose | map(.[0] / .[1]) | ratio)]'
}
