#!/bin/sh
# Runs this kit in the foreground, without installing it. Ctrl-C stops it.
set -u
cd "$(dirname "$0")" || exit 1
{% if broker %}
PATH=$PATH:/usr/sbin
command -v mosquitto >/dev/null || { echo "error: run: sudo apt install mosquitto" >&2; exit 1; }
mosquitto -c mosquitto.conf &
broker=$!
"${PYTHON:-python3}" agent.pyz run &
agent=$!
trap 'kill $broker $agent 2>/dev/null' EXIT
trap exit HUP INT TERM
while kill -0 $broker 2>/dev/null && kill -0 $agent 2>/dev/null; do sleep 1; done
echo "error: the broker or the agent has stopped; the lines above say why" >&2
exit 1
{% else %}
exec "${PYTHON:-python3}" agent.pyz run
{% endif %}
