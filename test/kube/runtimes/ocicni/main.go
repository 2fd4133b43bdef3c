// Makes one of CRI-O's network calls through ocicni, the library that CRI-O uses for them. Each run loads the config
// directory anew, as CRI-O does when it restarts.
//
//	ocicni VERB CONF_DIR CACHE_DIR BIN_DIR... <pods.json
//
// Run as a CNI plugin, it stands in for Multus.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"

	"github.com/cri-o/ocicni/pkg/ocicni"
)

type pod struct {
	ocicni.PodNetwork
	Annotations map[string]string
	Bandwidth   *ocicni.BandwidthConfig
}

func main() {
	if os.Getenv("CNI_COMMAND") != "" {
		delegate()
	} else if err := run(os.Args[1], os.Args[2], os.Args[3], os.Args[4:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(verb, confDir, cacheDir string, binDirs []string) error {
	var pods []pod
	if err := json.NewDecoder(os.Stdin).Decode(&pods); err != nil {
		return err
	}
	plugin, err := ocicni.InitCNINoInotify("", confDir, cacheDir, binDirs...)
	if err != nil {
		return err
	}
	// CRI-O names no network for a pod, which leaves it to the default one.
	var networks []*ocicni.PodNetwork
	for _, pod := range pods {
		pod.RuntimeConfig = map[string]ocicni.RuntimeConfig{
			plugin.GetDefaultNetworkName(): {Bandwidth: pod.Bandwidth, PodAnnotations: &pod.Annotations},
		}
		networks = append(networks, &pod.PodNetwork)
	}

	switch verb {
	case "start":
		if _, err := plugin.SetUpPod(*networks[0]); err != nil {
			return err
		}
		// CRI-O takes the pod's addresses from this call, which sends CHECK.
		results, err := plugin.GetPodNetworkStatus(*networks[0])
		if err != nil {
			return err
		}
		return results[0].Result.Print()
	case "check":
		_, err := plugin.GetPodNetworkStatus(*networks[0])
		return err
	case "stop":
		return plugin.TearDownPod(*networks[0])
	case "gc":
		return plugin.GC(context.Background(), networks)
	case "status":
		return plugin.Status()
	}
	return fmt.Errorf("unknown verb %q", verb)
}
