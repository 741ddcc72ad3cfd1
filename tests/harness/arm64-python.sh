#!/bin/sh
# Unpacks Debian's arm64 Python and NumPy into the new folder DIR, without installing anything.
# DIR/python then runs them under qemu-user-static.
set -eu
mkdir "${1:?usage: arm64-python.sh DIR}"
cd "$1"
mkdir -p lists/partial cache/archives/partial root
touch status
apt() {
  apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User=root \
    -o Dir::State::lists="$PWD/lists" -o Dir::State::status="$PWD/status" \
    -o Dir::Cache="$PWD/cache" "$@"
}
apt update
apt install --download-only --no-install-recommends python3-numpy
for package in cache/archives/*.deb; do dpkg-deb --extract "$package" root; done
libraries=$PWD/root/usr/lib/aarch64-linux-gnu
cat >python <<END
#!/bin/sh
exec qemu-aarch64-static -L "$PWD/root" -0 "$PWD/python" -E PYTHONHOME="$PWD/root/usr" \\
  -E LD_LIBRARY_PATH="$libraries/blas:$libraries/lapack" "$PWD/root/usr/bin/python3" "\$@"
END
chmod +x python
./python -c 'import numpy, platform; print(platform.machine(), "NumPy", numpy.__version__)'
