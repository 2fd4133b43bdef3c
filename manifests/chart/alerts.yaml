# Prometheus alert rules. Only PodwireAgentDown depends on a job's name.
groups:
  - name: podwire
    rules:
      - alert: PodwirePoolNearlyFull
        expr: |
          sum by (pool, family) (podwire_pool_blocks{state="used"}) / sum by (pool, family) (podwire_pool_blocks) >= 0.9
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Pool {{ $labels.pool }} has leased {{ $value | humanizePercentage }} of its {{ $labels.family }} blocks."
          description: When none is left, new nodes get no pods and busy nodes cannot grow. Add a range to the pool, or add a pool.
      - alert: PodwireNodeWaiting
        expr: max(podwire_nodes_waiting) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} node(s) have no block, and cannot start pods."
          description: podwire status names each node, and the reason.
      - alert: PodwireNodeFull
        expr: podwire_node_addresses{state="free"} == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no free {{ $labels.family }} address in pool {{ $labels.pool }}."
          description: It has not been given another block. Add a range to the pool, or raise its maxBlocksPerNode.
      - alert: PodwireAgentReconcileFailing
        expr: |
          rate(podwire_agent_reconcile_failures_total[5m]) > 0
          and changes(podwire_agent_reconcile_last_success_timestamp_seconds[5m]) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The agent on {{ $labels.instance }} keeps failing."
          description: The node may miss new peers and new rules. Run podwire doctor --node for it, and read the agent's log.
      - alert: PodwireControllerReconcileFailing
        expr: |
          rate(podwire_controller_reconcile_failures_total[5m]) > 0
          and changes(podwire_controller_reconcile_last_success_timestamp_seconds[5m]) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The controller on {{ $labels.instance }} keeps failing."
          description: Blocks may not be leased or taken back. Its log names the write that fails.
      - alert: PodwirePolicyFailing
        expr: |
          rate(podwire_agent_policy_failures_total[5m]) > 0
          and changes(podwire_agent_policy_last_success_timestamp_seconds[5m]) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The agent on {{ $labels.instance }} cannot apply NetworkPolicy."
          description: The node's rules are out of date. The agent's log says why.
      - alert: PodwireNetworksFailing
        expr: |
          rate(podwire_agent_networks_failures_total[5m]) > 0
          and changes(podwire_agent_networks_last_success_timestamp_seconds[5m]) == 0
          or rate(podwire_controller_networks_failures_total[5m]) > 0
          and changes(podwire_controller_networks_last_success_timestamp_seconds[5m]) == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "podwire on {{ $labels.instance }} cannot keep a Network as it should be."
          description: Pods' extra interfaces may not work. podwire status and the log say why.
      - alert: PodwireNoController
        expr: absent(podwire_controller_leader == 1)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No controller leads, or none is scraped.
          description: Running pods are not affected, but no block is leased. Check the controller's pods and their logs.
      - alert: PodwireAgentDown
        expr: up{job="podwire-agent"} == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The agent on {{ $labels.instance }} cannot be scraped."
          description: If it is down, traffic flows, but the node learns of no new peer. Run podwire doctor --node for it.
      - alert: PodwireKernelRefusing
        expr: podwire_kernel_refusals > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The kernel of {{ $labels.instance }} refuses {{ $value }} change(s)."
          description: Some pods may be out of its reach. The Node's Events and podwire doctor name the objects.
      - alert: PodwirePeerUnreachable
        expr: podwire_node_peers{path="none"} > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no path to {{ $value }} other node(s)."
          description: Their addresses and modes allow neither a direct route nor the tunnel. podwire doctor gives the reason.
      - alert: PodwireNoHandshake
        expr: podwire_wireguard_peers{handshake="failing"} > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} gets no WireGuard handshake from {{ $value }} other node(s)."
          description: Their pods cannot talk, or still do so in clear. podwire status names the nodes.
      - alert: PodwireBGPSessionDown
        # Without last_error, which may change while the session stays down.
        expr: max by (node, peer) (podwire_bgp_session_up) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Node {{ $labels.node }} has no BGP session with {{ $labels.peer }}."
          description: >-
            The last error is {{ range printf "podwire_bgp_session_up{node=%q,peer=%q}" $labels.node $labels.peer | query }}{{ .Labels.last_error }}{{ end }}.
            The router drops the node's routes. podwire status has the remedy.
      # The agent has already waited to see that the fault lasts.
      - alert: PodwireNodeProblem
        expr: podwire_node_problems > 0
        labels: { severity: warning }
        annotations:
          summary: "Node {{ $labels.node }} reports {{ $labels.reason }}."
          description: "podwire status has the details. The remedy: {{ $labels.remedy }}."
      - alert: PodwirePodFenced
        expr: increase(podwire_pods_fenced_total[30m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cut off pods whose addresses now belong to another node."
          description: The Node's PodFenced Events name them. Delete those pods to restart them.
