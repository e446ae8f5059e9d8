// Package cluster is the trial on Kubernetes, systemd and Docker. Start it with test/cluster/run, which makes the lab that it needs.
package cluster
