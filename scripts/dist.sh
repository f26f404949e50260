#!/bin/sh
# Makes the tarball, the .deb and SHA256SUMS in the given folder, or in dist/.
# The same commit and version of Go give the same files.
set -eu
umask 022
export LC_ALL=C

root=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "${1:-$root/dist}"
out=$(cd "${1:-$root/dist}" && pwd)
cd "$root"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' INT TERM

SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH

prefix=$work/prefix
put() { install -D -m 644 "$1" "$prefix/$2"; }
# It runs with no images beside it yet, so it builds each from its own source.
capsule() { CAPSULE_HOME=$work/home "$work/capsule" "$@"; }

CGO_ENABLED=0 GOOS=linux GOARCH=amd64 GOAMD64=v1 GOFLAGS=-mod=readonly \
	go build -trimpath -buildvcs=auto -ldflags '-s -w' -o "$work/capsule" ./cmd/capsule
install -D "$work/capsule" "$prefix/bin/capsule"

capsule image ls >"$work/images"
while read -r name _; do
	measurement=$(capsule build "$name" -o "$work/image")
	put "$work/image" "share/capsule/images/$name.img"
	echo "$measurement  $name.img" >>"$prefix/share/capsule/images/SHA256SUMS"
done <"$work/images"

for target in bash:bash-completion/completions/capsule zsh:zsh/site-functions/_capsule fish:fish/vendor_completions.d/capsule.fish; do
	capsule completion "${target%%:*}" >"$work/completion"
	put "$work/completion" "share/${target#*:}"
done

put packaging/capsule.sysusers lib/sysusers.d/capsule.conf
put LICENSE share/doc/capsule/LICENSE
find docs examples -type f | while read -r file; do put "$file" "share/doc/capsule/$file"; done

# The program holds code of Go and of other modules, whose terms go with it.
{
	echo "std $(go env GOROOT)"
	CGO_ENABLED=0 go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/capsule | sort -u
} | while read -r module dir; do
	for file in "$dir"/LICEN[CS]E* "$dir"/COPYING* "$dir"/NOTICE*; do
		[ ! -f "$file" ] || put "$file" "share/doc/capsule/licenses/$module/${file##*/}"
	done
done

# Go's version of the module is a tag, or sorts after the last tag by the commit's time.
version=$(go version -m "$work/capsule" | awk '$1 == "mod" { print $3 }')
case $version in
v*) version=${version#v} ;;
*) version=0.0.0-unknown ;;
esac

tarball=capsule-$version-linux-amd64
cp -a "$prefix" "$work/$tarball"
mkdir -p "$work/$tarball/lib/systemd/system"
sed 's|/usr/|/usr/local/|' packaging/capsule.service >"$work/$tarball/lib/systemd/system/capsule.service"
tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -cf "$work/tar" "$tarball"
gzip -n <"$work/tar" >"$out/$tarball.tar.gz"

# In Debian's order, it is a tilde that puts a prerelease before its release.
debian_version=$(echo "$version" | sed 's/-/~/; s/-/./g')
deb=capsule_${debian_version}_amd64.deb
package=$work/package
put packaging/capsule.service lib/systemd/system/capsule.service
put LICENSE share/doc/capsule/copyright
mv "$prefix/share/zsh/site-functions" "$prefix/share/zsh/vendor-completions"
install -D -m 644 packaging/capsule.default "$package/etc/default/capsule"
mv "$prefix" "$package/usr"
size=$(find "$package" -type f -printf '%s\n' | awk '{ kib += int(($1 + 1023) / 1024) } END { print kib }')
install -D -t "$package/DEBIAN" packaging/debian/postinst packaging/debian/prerm packaging/debian/postrm
sed "s/@VERSION@/$debian_version/; s/@SIZE@/$size/" packaging/debian/control >"$package/DEBIAN/control"
echo /etc/default/capsule >"$package/DEBIAN/conffiles"
(cd "$package" && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
find "$package" -exec touch -d "@$SOURCE_DATE_EPOCH" {} +
dpkg-deb --root-owner-group -Zgzip -z6 --build "$package" "$out/$deb" >/dev/null

cd "$out"
sha256sum "$tarball.tar.gz" "$deb" | tee SHA256SUMS
