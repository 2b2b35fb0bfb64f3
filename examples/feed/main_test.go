package main

func Example() {
	main()
	// Output:
	// the application's DHT answers too
	// 20 posts, from post 30 back to post 11
	// 20 posts, from post 31 back to post 12
	// 20 posts, from post 32 back to post 13
}
