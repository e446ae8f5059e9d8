// Package deploy checks the image, the release archives and the files in deploy/.
// It is a module of its own, which keeps Helm and the Kubernetes types out of the product's.
package deploy
