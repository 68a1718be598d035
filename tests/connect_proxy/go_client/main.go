// One CONNECT on golang.org/x/net/http2, which carries standard input and output.
// It prints the status on standard error.
package main

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"

	"golang.org/x/net/http2"
)

func must[T any](value T, err error) T {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	return value
}

func main() {
	port, ca, cert, key, authority := os.Args[1], os.Args[2], os.Args[3], os.Args[4], os.Args[5]
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile(ca)))
	transport := &http2.Transport{TLSClientConfig: &tls.Config{
		RootCAs:      roots,
		Certificates: []tls.Certificate{must(tls.LoadX509KeyPair(cert, key))},
	}}
	response := must(transport.RoundTrip(&http.Request{
		Method: http.MethodConnect,
		URL:    &url.URL{Scheme: "https", Host: "127.0.0.1:" + port},
		Host:   authority,
		Header: http.Header{},
		Body:   os.Stdin,
	}))
	fmt.Fprintln(os.Stderr, response.StatusCode)
	must(io.Copy(os.Stdout, response.Body))
}
