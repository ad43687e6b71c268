#!/bin/sh
# Installs Skycache from the bundle that this file is in, with no network, for one member of a fleet.
set -eu

member=${1:-}
if [ -f "$member/node.toml" ]; then kind=node user=skycache
elif [ -f "$member/coordinator.toml" ]; then kind=coordinator user=skycache-coordinator
else echo "Name this machine's folder from 'skycache init', like: sudo $0 fleet/anchor-1" >&2; exit 2
fi
[ "$(id -u)" = 0 ] || { echo "This installs a system service; run it with sudo." >&2; exit 2; }

python3 -m venv /opt/skycache
/opt/skycache/bin/pip install --quiet --no-index --upgrade --force-reinstall --find-links "$(dirname "$0")" skycache
rm -rf /opt/skycache/examples
/opt/skycache/bin/skycache examples --out /opt/skycache/examples >/dev/null

units=/opt/skycache/examples/systemd
install -D -m 644 "$units/skycache-sysusers.conf" /etc/sysusers.d/skycache.conf
systemd-sysusers
install -D -m 640 -g "$user" "$member/$kind.toml" "/etc/skycache/$kind.toml"
install -m 600 "$member/$kind.key" "/etc/skycache/$kind.key"
for file in "$member"/languages/*.po "$member/terrain.tif"; do
    [ ! -f "$file" ] || install -D -m 644 "$file" "/etc/skycache/${file#"$member"/}"
done
install -m 644 "$units/skycache-$kind.service" /etc/systemd/system/
systemctl daemon-reload
systemctl enable "skycache-$kind"
systemctl restart "skycache-$kind"
