// Runs upstream's ClusterNetworkPolicy suite. Upstream's own entry point has no flags to skip tests or to change images.
package conformance

import (
	"context"
	"flag"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/kubernetes"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/config"
	api "sigs.k8s.io/network-policy-api/apis/v1beta1"
	"sigs.k8s.io/network-policy-api/conformance/tests"
	timeouts "sigs.k8s.io/network-policy-api/conformance/utils/config"
	"sigs.k8s.io/network-policy-api/conformance/utils/suite"
)

var (
	image        = flag.String("image", "", "the agnhost image, which needs /bin/sh")
	sctp         = flag.Bool("sctp", true, "whether the nodes have SCTP sockets")
	probeTimeout = flag.Duration("probe-timeout", 0, "how long a probe waits; by default as long as upstream has it")
)

// The ends of the names of the tests that open SCTP sockets.
var needSCTP = []string{"SCTP", "TierGress", "PortRange", "InlineCIDRPeers", "NodePeers"}

// adapting fits the suite's pods to the cluster as it creates them.
type adapting struct{ client.Client }

func (c adapting) Create(ctx context.Context, object client.Object, options ...client.CreateOption) error {
	raw, ok := object.(*unstructured.Unstructured)
	if !ok || raw.GetKind() != "StatefulSet" {
		return c.Client.Create(ctx, object, options...)
	}
	var set appsv1.StatefulSet
	if err := runtime.DefaultUnstructuredConverter.FromUnstructured(raw.Object, &set); err != nil {
		return err
	}
	pod := &set.Spec.Template.Spec
	pod.Containers = slices.DeleteFunc(pod.Containers, func(container corev1.Container) bool {
		return !*sctp && slices.Contains(container.Command, "/agnhost porter")
	})
	for i := range pod.Containers {
		pod.Containers[i].Image = *image
		if len(pod.Containers[i].Command) > 0 {
			pod.Containers[i].Command[0] = "/bin/sh"
		}
	}
	return c.Client.Create(ctx, &set, options...)
}

func TestConformance(t *testing.T) {
	cluster, err := config.GetConfig()
	require.NoError(t, err)
	plain, err := client.New(cluster, client.Options{})
	require.NoError(t, err)
	require.NoError(t, api.Install(plain.Scheme()))
	run := suite.New(suite.Options{
		Client:                     adapting{plain},
		ClientSet:                  kubernetes.NewForConfigOrDie(cluster),
		KubeConfig:                 *cluster,
		EnableAllSupportedFeatures: true,
		TimeoutConfig:              timeouts.TimeoutConfig{RequestTimeout: *probeTimeout},
	})
	run.Setup(t)
	run.Run(t, slices.DeleteFunc(tests.ConformanceTests, func(test suite.ConformanceTest) bool {
		return !*sctp && slices.ContainsFunc(needSCTP, func(end string) bool { return strings.HasSuffix(test.ShortName, end) })
	}))
}
