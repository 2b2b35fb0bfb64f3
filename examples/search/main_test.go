package main

func Example() {
	main()
	// Output:
	// b… [bake banana basil batter]
	// br… [bread]
	// bak… [bake]
	// bake is in [bread.txt pizza.txt]
}
