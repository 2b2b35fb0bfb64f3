package main

func Example() {
	main()
	// Output:
	// 202 releases on offer
	// installing pkg/yaml/1.001, sha256:60ae
	// its proof holds: true
	// and for another value: false
	// 2 releases on offer
	// evicted the spammer: true
}
