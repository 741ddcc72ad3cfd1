#!/bin/sh
# Installs this kit as a service that starts at boot: sudo ./install.sh
# For a Python other than python3: sudo PYTHON=/opt/venv/bin/python ./install.sh
set -eu
cd "$(dirname "$0")"
home=/opt/hgc-fl/{{ role }}
python=${PYTHON:-python3}

fail() { echo "error: $1" >&2; exit 1; }
[ "$(id -u)" = 0 ] || fail "run this with sudo"
[ "$PWD" != "$home" ] || fail "run this from the new kit, not from the installed one"
"$python" -c 'import numpy' || fail "run: sudo apt install python3-numpy"
{% if broker %}
command -v mosquitto >/dev/null || fail "run: sudo apt install mosquitto"
{% endif %}

id hgc-fl >/dev/null 2>&1 || useradd --system --home-dir /var/lib/hgc-fl --shell /usr/sbin/nologin hgc-fl
mkdir -p "$home/cache"
rm -rf "$home/code" "$home/app"
cp -Rp . "$home"
chown -R hgc-fl: "$home"
for unit in hgc-*.service; do
  sed "s|env python3 |env $python |" "$unit" >"/etc/systemd/system/$unit"
done
systemctl daemon-reload
systemctl enable hgc-*.service
systemctl restart hgc-*.service
echo "Installed. Check it with: sudo -u hgc-fl $python $home/agent.pyz doctor"
