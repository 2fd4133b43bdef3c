# The keys that `config` takes, as controller/config/table.ts has them. Each is a value, a list, or one of some words.
store: value
apiServer: value
etcdCa: value
etcdCert: value
etcdKey: value
logLevel: [debug, info, warn, error]
listen: value
clusterCidr: list
blockSize: list
quarantine: value
nodeName: value
nodeIp: list
mode: [auto, direct, vxlan]
mtu: value
noMasquerade: list
vxlanPort: value
vxlanChecksumOffload: &boolean ["true", "false", "yes", "no", "on", "off", "1", "0"]
fastPath: *boolean
encryption: [none, wireguard]
wireguardPort: value
keyRotation: value
networkPolicy: *boolean
logFlows: *boolean
cooldown: value
blockGrace: value
cniBinDir: value
cniConfDir: value
cniStateDir: value
stateDir: value
sysctlDir: value
