#!/bin/sh
# The first process of a node: node-init.sh NAME DIR. It runs in new mount, UTS, PID and cgroup namespaces, and gives
# them the private files of a machine, kept in DIR. Ending it ends every process and container on the node.
set -eu
name=$1 dir=$2

echo "$name" >/proc/sys/kernel/hostname
mount -t tmpfs tmpfs /run
mkdir -p "$dir/etc" "$dir/etc-work"
mount -t overlay -o "lowerdir=/etc,upperdir=$dir/etc,workdir=$dir/etc-work" overlay /etc
mkdir -p /etc/cni
for path in /etc/cni /opt /var/lib /var/log; do
  mkdir -p "$dir/private$path"
  mount --bind "$dir/private$path" "$path"
done

# containerd 2 makes cgroups from the root. Mounted afresh, the root is the caller's own cgroup, whose limits then hold.
hierarchies=$(grep -E '^[^ ]+ /sys/fs/cgroup[^ ]* cgroup2? ' /proc/mounts)
echo "$hierarchies" | while read -r source path type options _; do
  umount "$path"
  mount -t "$type" -o "$options" "$source" "$path"
done

# The kubelet insists on these machine-wide settings. It is shown them, and the machine keeps its own.
for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
  kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
  file=$(mktemp -p /run)
  echo "${setting#*=}" >"$file"
  mount --bind "$file" "/proc/sys/${setting%=*}"
done

mount --make-rshared /
echo booted
# Waiting in the shell, not in its place, reaps the orphans.
sleep infinity &
wait
