#!/bin/sh
# The whole job from the kits that real boards would get, with each board as a local process.
# Run it from the project's root, after make_logs.py. It needs Mosquitto.
set -eu
kits=runs/forecast-kits
hgc-fl provision "${1:-examples/forecast/fleet.toml}" --out $kits

boards=
trap 'kill $boards' EXIT
for kit in gateway hub pi-1 pi-2; do
  $kits/lab/$kit/start.sh >$kits/lab/$kit/output.log 2>&1 &
  boards="$boards $!"
done

hgc-fl serve $kits/server --out runs/forecast --overwrite
hgc-fl publish runs/forecast $kits/server
hgc-fl status $kits/server
python3 $kits/lab/pi-1/agent.pyz predict runs/rooms/pi-1.csv | tail -n 3
