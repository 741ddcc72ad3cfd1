#!/bin/sh
# Runs this kit in the foreground, without installing it. Ctrl-C stops it.
set -u
cd "$(dirname "$0")" || exit 1
python=${PYTHON:-$(cat python.txt 2>/dev/null || echo python3)}
case $python in "~/"*) python=$HOME/${python#??} ;; esac
export PYTHONUNBUFFERED=1 PYTHONUTF8=1
{% if broker %}

{% include "broker-advice.sh" %}

PATH=$PATH:/usr/sbin
command -v mosquitto >/dev/null ||
  { echo "error: Mosquitto is not installed; run: sudo apt install mosquitto" >&2; exit 1; }
sh broker.sh &
broker=$!
"$python" agent.pyz run &
agent=$!
trap 'kill $broker $agent 2>/dev/null' EXIT
trap exit HUP INT TERM
while kill -0 $broker 2>/dev/null && kill -0 $agent 2>/dev/null; do sleep 1; done
if kill -0 $broker 2>/dev/null; then
  echo "error: the agent has stopped; the lines above say why" >&2
else
  echo "error: $(broker_advice "$(timeout 1 sh broker.sh 2>&1)" "$(pwd -P)")" >&2
fi
exit 1
{% else %}
exec "$python" agent.pyz run
{% endif %}
