package main

// Cambridge and London lie either side of the prime meridian, far apart in the order.
func Example() {
	main()
	// Output:
	// Prague fetches from Frankfurt
	// Cambridge fetches from London
	// Perth fetches from Singapore
}
