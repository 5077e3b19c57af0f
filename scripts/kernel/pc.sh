# Starts the checks in the x86 guest. pc.py sets $cache, $kernel, $python, $site and $group.
share() { mkdir -p "$2" && mount -t 9p -o "trans=virtio,msize=512000$3" "$1" "$2"; }

share usr /usr ,ro,cache=loose
share cache "$cache" ,ro,cache=loose
share logs /logs
ln -s usr/bin usr/sbin usr/lib usr/lib64 /
ln -s "$kernel" /kernel
env PATH="$site/bin:${python%/*}:/usr/bin:/usr/sbin" PYTHONPATH="$site" LANG=C.UTF-8 COLUMNS=200 \
    "$python" -u -m scripts.kernel.guest "$group"
