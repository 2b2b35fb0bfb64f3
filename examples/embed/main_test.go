package main

func Example() {
	main()
	// Output:
	// 2026/oslo/001.jpg: the harbour
	// 2026/rome/001.jpg: the forum
}
