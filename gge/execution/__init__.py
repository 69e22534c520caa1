"""Running pure functions: on which device, in what blocks, and with compiled code that is kept between runs."""
