# shellcheck shell=bash disable=SC2016
# The part of bench/run that sets the NFS gateway beside NFS-Ganesha, with one libnfs client for both.

NFS_ROWS=(write read create_1 create_16 synced_1 synced_16 list)

stop_nfs() {
    [[ ! -e $SCRATCH/gateway ]] || "$PLAIT" --cluster "$SCRATCH/gateway" down 2>/dev/null || true
    [[ ! -e $SCRATCH/ganesha ]] || bench/peers/ganesha down "$SCRATCH/ganesha"
    rm -rf --one-file-system "$SCRATCH"/{gateway,ganesha}
}

# nfs_rate SYSTEM ROW ROUND PORT: `read` finds the file of `write`, though in no cache.
nfs_rate() {
    local top=$SCRATCH/gateway/mnt folder=/${2/read/write}-$3 client=() url
    url="nfs://127.0.0.1/export?nfsport=$4&mountport=$4"
    if [[ $1 == ganesha ]]; then
        top=$SCRATCH/ganesha/ganesha.state/data url=nfs://127.0.0.1/export
        client=(bench/peers/ganesha run "$SCRATCH/ganesha")
    fi
    sync
    [[ $2 != read ]] || dd if="$top$folder/large" iflag=nocache count=0 status=none
    # Until what the last row has left to do is done.
    sleep 2
    "${client[@]}" "$SCRATCH/nfs" "$url" "$folder" "$2" || return
    [[ $2 != read ]] || rm "$top$folder/large"
}

part_nfs() {
    local port round row ours theirs
    need_packages libnfs-dev
    cc -O2 -Wall -Werror -o "$SCRATCH/nfs" bench/nfs.c -lnfs
    bench/peers/ganesha up "$SCRATCH/ganesha"
    port=$("$PLAIT" --cluster "$SCRATCH/gateway" up --detach --device "$SCRATCH/image" --force \
        --scrub-rate 0 --nfs 0 --nfs-export /,at=/export,no-root-squash | sed 's/.*://')
    for round in $(rounds); do
        for row in "${NFS_ROWS[@]}"; do
            ours=$(nfs_rate plait "$row" "$round" "$port")
            theirs=$(nfs_rate ganesha "$row" "$round" "$port")
            jq -nc --arg row "$row" --argjson ours "$ours" --argjson theirs "$theirs" '{$row, $ours, $theirs}'
        done
    done >"$SCRATCH/results"
    stop_nfs
    format
    table .row 'Row | Plait | Ganesha | Ratio (range)' \
        '["`\(.[0].row)`", (map(.ours) | median), (map(.theirs) | median), (map(.ours / .theirs) | ratio)]'
}
