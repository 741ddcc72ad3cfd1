#!/bin/sh
# Removes this board's {{ role }}, with its cache and all that it wrote: sudo ./uninstall.sh
set -eu
export PATH="$PATH:/usr/sbin:/sbin"
[ "$(id -u)" = 0 ] || { echo "error: run this with sudo" >&2; exit 1; }
cd /
exec 9</opt
flock -w 3600 9
for unit in hgc-{{ role }}.service{{ " hgc-broker.service" if role == "gateway" }}; do
  if [ -f "/etc/systemd/system/$unit" ]; then
    systemctl -q disable --now "$unit"
    systemctl reset-failed "$unit" 2>/dev/null || true
    rm "/etc/systemd/system/$unit"
  fi
done
systemctl daemon-reload
{% if role == "worker" %}
# Only a worker's code writes to the home. The folder itself is also mounted into a gateway's service.
[ ! -d /var/lib/hgc-fl ] || find /var/lib/hgc-fl -mindepth 1 -delete
{% endif %}
rm -rf /opt/hgc-fl/{{ role }} /opt/hgc-fl/{{ role }}.setup
if [ ! -d /opt/hgc-fl ] || rmdir /opt/hgc-fl 2>/dev/null; then
  rm -rf /var/lib/hgc-fl
  ! grep -qs /opt/hgc-fl /usr/local/bin/hgc-agent || rm /usr/local/bin/hgc-agent
  find /sys/bus/i2c/drivers/ina3221/*/hwmon -group hgc-fl -exec chgrp root {} + 2>/dev/null || true
  if id hgc-fl >/dev/null 2>&1; then userdel hgc-fl; fi
fi
echo "Removed."
