// Command series prints a page with a sample of every series. It is run in
// each release's module, so it may use only the exported API.
package main

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"reflect"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pcscf/pcscf/metrics"
)

func main() {
	set := metrics.New()
	for field, value := range reflect.ValueOf(set).Elem().Fields() {
		if !field.IsExported() || value.Kind() != reflect.Pointer {
			continue
		}
		vector := value.Elem().FieldByName("MetricVec")
		if vector.IsValid() {
			addSample(vector.Interface().(*prometheus.MetricVec))
		}
	}
	page := httptest.NewRecorder()
	set.Handler(func() {}).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	fmt.Print(page.Body)
}

// addSample tries each number of labels, since a vector does not tell its own.
func addSample(vector *prometheus.MetricVec) {
	for values := []string{}; len(values) < 20; values = append(values, "any") {
		_, err := vector.GetMetricWithLabelValues(values...)
		if err == nil {
			return
		}
	}
	log.Fatal("a vector takes no sample")
}
