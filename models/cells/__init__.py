"""The model of one cell: its data sheet, its equivalent circuit and its ageing."""
