#!/bin/sh
# Stands in for flannel's CNI plugin. Like it, it makes the bridge plugin's config from subnet.env, and keeps that for DEL.
set -eu
record=/var/lib/cni/flannel/${CNI_CONTAINERID:-}
bridge=$(dirname "$0")/bridge
cat >/dev/null

case $CNI_COMMAND in
ADD)
  . /run/flannel/subnet.env
  ranges="[{\"subnet\":\"${FLANNEL_SUBNET%.1/*}.0/24\"}]"
  routes="{\"dst\":\"$FLANNEL_NETWORK\"}"
  if [ -n "${FLANNEL_IPV6_SUBNET:-}" ]; then
    ranges="$ranges,[{\"subnet\":\"${FLANNEL_IPV6_SUBNET%1/*}/64\"}]"
    routes="$routes,{\"dst\":\"$FLANNEL_IPV6_NETWORK\"}"
  fi
  mkdir -p /var/lib/cni/flannel
  cat >"$record" <<END
{"cniVersion":"0.3.1","name":"cbr0","type":"bridge","mtu":$FLANNEL_MTU,"ipMasq":false,"hairpinMode":true,"isGateway":true,
 "isDefaultGateway":true,"ipam":{"type":"host-local","ranges":[$ranges],"routes":[$routes]}}
END
  exec "$bridge" <"$record"
  ;;
DEL)
  [ -f "$record" ] || exit 0
  "$bridge" <"$record"
  rm "$record"
  ;;
*) exec "$bridge" </dev/null ;;
esac
