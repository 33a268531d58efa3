"""Each command's options, declared once. Its flags, its Python signature and a campaign's keys follow from them."""
