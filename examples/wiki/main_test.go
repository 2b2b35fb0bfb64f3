package main

func Example() {
	main()
	// Output:
	// With two devices, a page has one record:
	//   wiki/home: finished on the phone
	//   wiki/travel: noted on the phone
	// The phone is lost, and revoked.
	//   reading is refused: true
	//   writing is refused: true
	// Its pages stay:
	//   wiki/home: finished on the phone
	//   wiki/travel: noted on the phone
	// The laptop edits and deletes them:
	//   wiki/home: revised on the laptop
}
