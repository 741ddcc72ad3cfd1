#!/bin/sh
# The board's end of `hgc-fl deploy` and `logs`. It lies in a scratch folder, beside the file
# `request` and any kit. Standard input has sudo's password, or an empty line.
set -eu
cd "$(dirname "$0")"
if [ "$(id -u)" != 0 ]; then
  command -v sudo >/dev/null || { echo "error: it has no sudo; log in as root" >&2; exit 1; }
  IFS= read -r password
  if sudo -n true 2>/dev/null; then exec sudo -n sh ./session.sh </dev/null; fi
  [ -n "$password" ] || exit {{ needs_password }}
  printf '%s\n' "$password" | sudo -S -p '' true 2>/dev/null || exit {{ needs_password }}
  printf '%s\n' "$password" | sudo -S -p '' sh ./session.sh
  exit
fi
exec </dev/null

# Prints a role's device, and the digest of its manifest if it is whole and running.
describe() {
  home=/opt/hgc-fl/$1
  [ -d "$home" ] || [ -d "$home.setup" ] || return 0
  digest=$(cat "$home.setup/installed" 2>/dev/null || echo -)
  (cd "$home" && sha256sum --status -c "$home.setup/sums") 2>/dev/null || digest=-
  for unit in "$home"/hgc-*.service; do
    systemctl -q is-active "${unit##*/}" && systemctl -q is-enabled "${unit##*/}" || digest=-
  done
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
