#!/bin/sh
# The board's end of `hgc-fl deploy` and `logs`. It lies in a scratch folder, beside the file
# `request` and any kit. Standard input has sudo's password, or an empty line.
set -eu
cd "$(dirname "$0")"
if [ "$(id -u)" != 0 ]; then
  command -v sudo >/dev/null || { echo "error: this board has no sudo; log in as root" >&2; exit 1; }
  IFS= read -r password
  if sudo -n true 2>/dev/null; then exec sudo -n sh ./session.sh </dev/null; fi
  [ -n "$password" ] || exit {{ needs_password }}
  printf '%s\n' "$password" | sudo -S -p '' true 2>/dev/null || exit {{ needs_password }}
  printf '%s\n' "$password" | sudo -S -p '' sh ./session.sh
  exit
fi
exec </dev/null

# A session locks its folder before it fills it. One that a power cut has left may hold a key.
for left in /var/tmp/hgc-fl.??????; do
  if [ -d "$left" ] && [ ! -L "$left" ] && [ -n "$(ls -A "$left" 2>/dev/null)" ]; then
    flock -n "$left" rm -rf "$left" 2>/dev/null || true
  fi
done

# Prints a role's project and device, and the digest of its manifest if it is whole and running.
describe() {
  home=/opt/hgc-fl/$1
  [ -d "$home" ] || [ -d "$home.setup" ] || return 0
  digest=$(cat "$home.setup/installed" 2>/dev/null || echo -)
  (cd "$home" && sha256sum --status -c "$home.setup/sums") 2>/dev/null || digest=-
  for unit in "$home"/hgc-*.service; do
    systemctl -q is-active "${unit##*/}" && systemctl -q is-enabled "${unit##*/}" || digest=-
  done
  if [ -s "$home.setup/project" ]; then
    echo "hgc-fl project $1 $(cat "$home.setup/project")"
  elif [ -f "$home/ca.crt" ]; then # An earlier release's kit is known by its authority.
    echo "hgc-fl project $1 $(sha256sum <"$home/ca.crt" | cut -c1-64)"
  elif [ -d "$home" ]; then
    echo "hgc-fl project $1 -"
  fi
  printf 'hgc-fl role %s %s %s\n' "$1" "$digest" "$(cat "$home.setup/device" 2>/dev/null)"
}

read -r action role lines follow <request
case $action in
  describe)
    # Cloned cards share a machine id, and containers a boot id.
    echo "hgc-fl board $(cat /proc/sys/kernel/random/boot_id) $(uname -n)"
    describe gateway
    describe worker
    ;;
  install | uninstall) exec sh "kit/$action.sh" ;;
  logs)
    rm session.sh request && rmdir "$PWD" && cd /
    set -- -u "hgc-$role"
    [ "$role" = worker ] || set -- "$@" -u hgc-broker
    exec journalctl -q --no-pager "$@" -n "$lines" $follow
    ;;
esac
