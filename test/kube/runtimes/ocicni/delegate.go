package main

import (
	"context"
	"encoding/json"
	"path/filepath"
	"strings"

	"github.com/containernetworking/cni/libcni"
	"github.com/containernetworking/cni/pkg/skel"
	"github.com/containernetworking/cni/pkg/types"
	"github.com/containernetworking/cni/pkg/version"
)

type metaConfig struct {
	CNIVersion     string
	CNIDir         string
	ClusterNetwork string
	RuntimeConfig  map[string]any
}

type call struct {
	cni     *libcni.CNIConfig
	version string
	list    *libcni.NetworkConfigList
	runtime *libcni.RuntimeConf
}

// delegate treats the cluster network as Multus does: it calls it through libcni with a cache of its own, and passes
// on CNI_ARGS and the capabilities that it knows, which leaves out the pod's annotations.
func delegate() {
	ctx := context.Background()
	skel.PluginMainFuncs(skel.CNIFuncs{
		Add: handler(func(c call) error {
			result, err := c.cni.AddNetworkList(ctx, c.list, c.runtime)
			if err != nil {
				return err
			}
			return types.PrintResult(result, c.version)
		}),
		Check: handler(func(c call) error { return c.cni.CheckNetworkList(ctx, c.list, c.runtime) }),
		Del:   handler(func(c call) error { return c.cni.DelNetworkList(ctx, c.list, c.runtime) }),
	}, version.All, "")
}

func handler(verb func(call) error) func(*skel.CmdArgs) error {
	return func(args *skel.CmdArgs) error {
		var config metaConfig
		if err := json.Unmarshal(args.StdinData, &config); err != nil {
			return err
		}
		list, err := libcni.NetworkConfFromFile(config.ClusterNetwork)
		if err != nil {
			return err
		}
		runtime := &libcni.RuntimeConf{
			ContainerID:    args.ContainerID,
			NetNS:          args.Netns,
			IfName:         args.IfName,
			CapabilityArgs: map[string]any{},
		}
		for _, name := range []string{"portMappings", "bandwidth"} {
			if value, ok := config.RuntimeConfig[name]; ok {
				runtime.CapabilityArgs[name] = value
			}
		}
		for pair := range strings.SplitSeq(args.Args, ";") {
			key, value, _ := strings.Cut(pair, "=")
			runtime.Args = append(runtime.Args, [2]string{key, value})
		}
		cni := libcni.NewCNIConfigWithCacheDir(filepath.SplitList(args.Path), config.CNIDir, nil)
		return verb(call{cni, config.CNIVersion, list, runtime})
	}
}
