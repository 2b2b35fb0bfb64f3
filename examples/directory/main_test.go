package main

func Example() {
	main()
	// Output:
	// services/print/attic: ready in the attic
	// services/print/lobby: ready in the lobby
	// services/print/attic: withdrawn, 1 left
	// services/print/lobby: expired, 0 left
}
