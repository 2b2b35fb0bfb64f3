package main

func Example() {
	main()
	// Output:
	// /
	//   maps/
	//   music/
	//   notes.txt, 12 bytes
	// /music/
	//   bach/
	//   playlist.m3u, 60 bytes
	//   satie/
	// 2 peers have music/bach/air.ogg
}
