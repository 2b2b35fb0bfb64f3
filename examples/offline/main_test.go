package main

func Example() {
	main()
	// Output:
	// At the office:
	//   leftpad 1.0 pads text
	//   toml 2.1 parses settings
	//   yaml 3.0 parses documents
	// On the train, with no connection:
	//   toml 2.1 parses settings
	//   yaml 3.0 parses documents
	// Back at the office:
	//   leftpad was withdrawn
	//   yaml 3.1 parses documents
}
