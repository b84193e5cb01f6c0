"""One cell: its data sheet, its equivalent circuit and its ageing."""
