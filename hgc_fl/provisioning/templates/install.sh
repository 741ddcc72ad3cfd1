#!/bin/sh
# Installs this kit, and what it needs, as a service that starts at boot: sudo ./install.sh
# For a Python other than python3, which is then remembered: sudo PYTHON=/opt/venv/bin/python ./install.sh
set -eu
umask 022
cd "$(dirname "$0")"
export PATH="$PATH:/usr/sbin:/sbin" PYTHONUTF8=1 TMPDIR=/var/tmp
home=/opt/hgc-fl/{{ role }} # The kit, which the service owns and works in.
setup=$home.setup           # What root runs or relies on, which the service cannot change.
units="{{ "hgc-broker.service " if broker }}hgc-{{ role }}.service"

fail() { printf 'error: %s\n' "$*" >&2; exit 1; }
as_service() { (cd / && runuser -u hgc-fl -- "$@"); }
{% if broker %}

{% include "broker-advice.sh" %}
{% endif %}

# `scp -r` to a folder that exists puts the new kit inside the old one.
hand_over_to_newer_kit() {
  set --
  for inner in */agent.pyz; do
    if [ -f "$inner" ] && [ "$(stat -c %Z "$inner")" -ge "$(stat -c %Z agent.pyz)" ]; then
      set -- "$@" "${inner%/*}"
    fi
  done
  [ $# -le 1 ] || fail "this kit has newer ones inside it ($*); run the install.sh of one of them"
  [ $# = 0 ] || { echo "installing the newer kit in $PWD/$1"; exec sh "./$1/install.sh"; }
}

apt_install() {
  command -v apt-get >/dev/null || fail "install $1 with this system's package manager"
  echo "installing $1"
  said=$(
    exec 2>&1 </dev/null
    export DEBIAN_FRONTEND=noninteractive
    dpkg --configure -a || true
    apt-get -qq update || true
    apt-get -qq -y -o DPkg::Lock::Timeout=300 install --no-install-recommends "$1"
  ) || { printf '%s\n' "$said" | tail -n 5 >&2; fail "apt could not install $1"; }
}

choose_python() {
  unit=/etc/systemd/system/hgc-{{ role }}.service
  if [ -n "${PYTHON:-}" ]; then
    remembered=$PYTHON
  elif [ -f "$setup/remembered" ]; then
    remembered=$(cat "$setup/remembered")
  else # Release 0.1.0 kept it only in the unit.
    remembered=$(sed -n '/\.setup\//d; s|^ExecStart=/usr/bin/env \(.*\) agent.pyz run$|\1|p' "$unit" 2>/dev/null || true)
  fi
  named=${PYTHON:-$(cat python.txt 2>/dev/null || printf %s "${remembered:-python3}")}
  case $named in "~/"*) named=$(getent passwd "${SUDO_USER:-root}" | cut -d: -f6)/${named#??} ;; esac
  [ "$named" != python3 ] || command -v python3 >/dev/null || apt_install python3
  python=$(command -v -- "$named") && [ -x "$python" ] ||
    fail "there is no Python at $named; correct the key python in the fleet file, or the variable PYTHON"
  case $python in /*) ;; *) python=$PWD/$python ;; esac
  "$python" agent.pyz --version >/dev/null
  as_service "$python" -c '' 2>/dev/null ||
    fail "the service's user, hgc-fl, cannot run $python, as happens in a private home;" \
      "use a Python under /opt or /usr, or run chmod o+x on each folder above it"
}

prepare_python() {
  if [ "$python" -ef /usr/bin/python3 ] && ! "$python" -s -c 'import numpy' 2>/dev/null; then
    case $python in /usr/bin/* | /bin/*) apt_install python3-numpy ;; esac
  fi
  if grep -qs 'git+' requirements.txt && ! command -v git >/dev/null; then
    apt_install git
    apt_install ca-certificates
  fi
  status=0
  interpreter=$(agent_module environment "$setup/env") || status=$?
  if [ $status = {{ no_pip }} ]; then
    apt_install "$("$python" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')"
    status=0
    interpreter=$(agent_module environment "$setup/env") || status=$?
  fi
  [ $status != {{ no_pip }} ] || fail "$python has no pip, and cannot make one; install pip for it"
  [ $status = 0 ] || exit 1
  require_numpy
}

# pip's NumPy for a 32-bit Raspberry Pi OS comes from piwheels, and needs the system's OpenBLAS.
require_numpy() {
  said=$(as_service "$interpreter" -c 'import numpy' 2>&1) && return
  case $said in *libopenblas.so*) apt_install libopenblas0 ;; esac
  as_service "$interpreter" -c 'import numpy' || fail "the user hgc-fl cannot import NumPy in $python"
}

agent_module() {
  module=$1 && shift
  PYTHONPATH=agent.pyz "$python" -s -m "device_agents.kit.$module" "$@"
}

# `hgc-agent`, for every user of the board. One that pip has installed is left alone.
install_command() {
  command=/usr/local/bin/hgc-agent
  [ ! -e "$command" ] || grep -qs /opt/hgc-fl "$command" || return 0
  mkdir -p "${command%/*}"
  cat >"$command" <<'END'
#!/bin/sh
home=/opt/hgc-fl/worker
[ -f $home/agent.pyz ] || home=/opt/hgc-fl/gateway
exec $home.setup/python $home/agent.pyz "$@"
END
  chmod 755 "$command"
}

# The cache, the published model, and whatever an app has written, stay.
replace_files() {
  install -d -o hgc-fl -g hgc-fl "$home"
  if [ -f "$setup/files" ]; then
    as_service sh -c 'cd "$1" && xargs -0 rm -df --' sh "$home" <"$setup/files" 2>/dev/null || true
  else
    rm -rf "$home/code" "$home/app"
  fi
  as_service find "$home" -name __pycache__ -prune -exec rm -rf {} +
  as_service find "$home" -depth \( -path "$home/app*" -o -path "$home/code*" \) -type d -empty -delete
  mv "$setup/files.new" "$setup/files"
  tar -c --null --no-recursion -T "$setup/files" | as_service tar -xmp -C "$home"
  xargs -0 sh -c 'for f; do [ -d "$f" ] || sha256sum -- "$f"; done' sh <"$setup/files" >"$setup/sums"
  printf %s "$remembered" >"$setup/remembered"
  printf %s "$interpreter" >"$setup/interpreter"
  printf '#!/bin/sh\nexec "$(cat %s/interpreter)" "$@"\n' "$setup" >"$setup/python"
  chmod 755 "$setup/python"
  install_command
  groups=$(getent group video render | cut -d: -f1 | xargs)
  for group in $groups; do usermod -aG "$group" hgc-fl; done
  rm -f {{ "/etc/systemd/system/hgc-broker.service " if role == "gateway" }}"/etc/systemd/system/hgc-{{ role }}.service"
  for unit in $units; do
    sed "s/^SupplementaryGroups=.*/SupplementaryGroups=$groups/" "$unit" >"/etc/systemd/system/$unit"
  done
  sync -f "$home"
}

# A service is up if it has said that it is ready, and is the same process a moment later.
start_services() {
  since=$(date +%s)
  systemctl daemon-reload
  systemctl -q enable $units
  timeout 120 systemctl start $units 2>/dev/null || true
  for unit in $units; do systemctl show -p MainPID "$unit"; done >"$setup/started"
  sleep 1.5
  for unit in $units; do
    process=$(systemctl show -p MainPID "$unit")
    if ! systemctl -q is-active "$unit" || ! grep -qx "$process" "$setup/started"; then
      said=$(journalctl -q -o cat -u "$unit" --since "@$since" | head -n 30)
      printf '%s\n' "$said" >&2
      systemctl -q disable --now $units
{% if broker %}
      [ "$unit" != hgc-broker.service ] || fail "$(broker_advice "$said" "$home")"
{% endif %}
      fail "$unit does not stay up; the lines above say why"
    fi
  done
}

[ "$(id -u)" = 0 ] || fail "run this with sudo"
[ "$PWD" != "$home" ] || fail "run this from the new kit, not from the installed one"
[ -d /run/systemd/system ] || fail "this system does not run systemd; use ./start.sh"
hand_over_to_newer_kit
exec 9</opt
flock -w 3600 9 || fail "another installation has been running for an hour; stop it, and try again"
id hgc-fl >/dev/null 2>&1 ||
  useradd --system --user-group --home-dir /var/lib/hgc-fl --shell /usr/sbin/nologin hgc-fl
if [ -s "$setup/project" ] && [ "$(cat "$setup/project")" != "$(cat project.txt)" ]; then
  fail "this board's {{ role }} is another project's; to clear it with all its data, run: sudo $PWD/uninstall.sh"
fi
mkdir -p "$setup"
choose_python
agent_module manifest >"$setup/files.new"
cp project.txt "$setup/project"
rm -f "$setup/installed"
{% if broker %}
if ! command -v mosquitto >/dev/null; then
  apt_install mosquitto
  systemctl -q disable --now mosquitto 2>/dev/null || true # The package starts a broker of its own.
fi
{% endif %}
prepare_python
for unit in {{ "hgc-broker.service " if role == "gateway" }}hgc-{{ role }}.service; do
  systemctl -q disable --now "$unit" 2>/dev/null || true
done
replace_files
cp device.txt "$setup/device"
start_services
sha256sum <manifest.json | cut -c1-64 >"$setup/installed"
echo "Installed, and running. Check it with: sudo -u hgc-fl $setup/python $home/agent.pyz doctor"
