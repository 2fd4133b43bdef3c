# Settings of the controller and the agents. docs/configuration.md lists every key.

# The pod ranges, if they are not to be the cluster's own. Setting or changing this replaces the default pool's ranges.
# clusterCidr: 10.244.0.0/16,fd00:10:244::/56

# Nodes that share a subnet route directly. Most clouds drop such packets, and need the tunnel everywhere.
# mode: vxlan

# Without kube-proxy, the API's Service address leads nowhere, so give the API server's own.
# apiServer: https://192.0.2.1:6443
