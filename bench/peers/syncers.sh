# shellcheck shell=bash disable=SC2317
# Syncthing and Unison between namespaces 1 and 2 of wan.sh, for part_peers in sites.sh.

start_plain_folders() {
    start_wan
    FROM=$SCRATCH/syncer/1/files TO=$SCRATCH/syncer/2/files SYNCERS=()
    mkdir -p "$FROM" "$TO"
}

# start_syncer N COMMAND...
start_syncer() {
    HOME=$SCRATCH/syncer/$1 nsenter --net --target "${WAN_HOLDERS[$1]}" "${@:2}" &>"$SCRATCH/syncer/$1/log" &
    SYNCERS+=($!)
}

stop_syncers() {
    kill "${SYNCERS[@]}"
    wait "${SYNCERS[@]}" || true
    rm -r "$SCRATCH/syncer"
}

# ask_syncthing N ROUTE CURL_OPTION...
ask_syncthing() { inside "$1" curl -sf --noproxy '*' -H 'X-API-Key: bench' "${@:3}" "http://127.0.0.1:8384/rest/$2"; }

# It is told when to scan, so it does not wait for its watcher.
syncthing_start() {
    local number other ids=() dial=([1]=tcp://10.9.0.2:22000 [2]=dynamic)
    start_plain_folders
    for number in 1 2; do
        inside $number syncthing generate --home "$SCRATCH/syncer/$number" --no-default-folder --skip-port-probing &>/dev/null
        ids[number]=$(syncthing serve --home "$SCRATCH/syncer/$number" --device-id)
    done
    # If both dial at once, they drop each other's connection.
    for number in 2 1; do
        other=$((3 - number))
        cat >"$SCRATCH/syncer/$number/config.xml" <<END
<configuration version="36">
  <folder id="f" path="$SCRATCH/syncer/$number/files" type="sendreceive" rescanIntervalS="0" fsWatcherEnabled="false">
    <device id="${ids[1]}"/><device id="${ids[2]}"/>
  </folder>
  <device id="${ids[other]}"><address>${dial[number]}</address></device>
  <gui enabled="true" tls="false"><address>127.0.0.1:8384</address><apikey>bench</apikey></gui>
  <options>
    <listenAddress>tcp://10.9.0.$number:22000</listenAddress>
    <globalAnnounceEnabled>false</globalAnnounceEnabled><localAnnounceEnabled>false</localAnnounceEnabled>
    <relaysEnabled>false</relaysEnabled><natEnabled>false</natEnabled><stunKeepaliveStartS>0</stunKeepaliveStartS>
    <urAccepted>-1</urAccepted><crashReportingEnabled>false</crashReportingEnabled>
    <autoUpgradeIntervalH>0</autoUpgradeIntervalH><startBrowser>false</startBrowser>
    <setLowPriority>false</setLowPriority>
  </options>
</configuration>
END
        start_syncer $number syncthing serve --home "$SCRATCH/syncer/$number" --no-restart
        sleep 3
    done
    is_connected() { ask_syncthing 1 system/connections | jq -en 'input | any(.connections[]; .connected)' &>/dev/null; }
    await is_connected
}

syncthing_carry() {
    ask_syncthing 1 'db/scan?folder=f' -X POST
    holdings() { ask_syncthing "$1" 'db/status?folder=f' | jq -c '[.localBytes, .localTotalItems, .needTotalItems]'; }
    local wanted
    wanted=$(holdings 1)
    is_level() { [[ $(holdings 2) == "$wanted" ]] || ! sleep 0.1; }
    await is_level
}

syncthing_stop() { stop_syncers; }

unison_start() {
    start_plain_folders
    start_syncer 2 unison -socket 5000 -listen 10.9.0.2
    await grep -qs 'server started' "$SCRATCH/syncer/2/log"
}

unison_carry() {
    HOME=$SCRATCH/syncer/1 inside 1 unison "$FROM" "socket://10.9.0.2:5000/$TO" -batch -silent -times 2>"$SCRATCH/log"
}

unison_stop() { stop_syncers; }
