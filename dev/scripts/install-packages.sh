#!/bin/sh
# Installs Debian packages, as root, and leaves their services neither running nor enabled.
# Packages that were there before keep their services as they are.

installed() {
  dpkg-query -W -f '${db:Status-Status},${Package},\n' | sed -n 's/^installed,\([^,]*\),.*/\1/p'
}

disable_new_services() {
  command -v systemctl >/dev/null || return 0
  # The units of systemd, kmod and procps are what boots the machine.
  for package in $(installed | grep -vxF "$before" | grep -vxE 'systemd.*|kmod|procps'); do
    for unit in $(dpkg-query -L "$package" | sed -nE \
      's,^(/usr)?/lib/systemd/system/([^/@]+\.(service|socket|timer|path))$,\2,p; s,^/etc/init\.d/([^/]+)$,\1,p'); do
      systemctl disable --quiet "$unit" || echo "Could not keep $unit from starting at boot." >&2
    done
  done
}

before=$(installed)
# Also after an install that fails or is interrupted half-way.
trap disable_new_services EXIT
trap 'exit 130' HUP INT TERM

# One unreachable source must not stop the install.
apt-get update -qq
# Under SYSTEMD_OFFLINE a package cannot start its service. Unlike a policy-rc.d file, it leaves nothing behind.
DEBIAN_FRONTEND=noninteractive SYSTEMD_OFFLINE=1 \
  apt-get install -qy --no-install-recommends -o DPkg::Lock::Timeout=300 "$@"
