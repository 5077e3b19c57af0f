# The checks of the overlay, run by busybox on the emulated Pi 3.
check() { if eval "$2" >/dev/null; then echo "@ok $1"; else echo "@FAIL $1"; fi; }
pins=/sys/kernel/debug/gpio
holds() { grep "GPIO$1 *|$2" $pins; }

cat $pins
check "the kernel creates /dev/spidev9.0" 'test -c /dev/spidev9.0'
check "spi-gpio holds GPIO 16 to 18" 'holds 16 miso && holds 17 sck && holds 18 mosi'
check "GPIO 19 stays free" "grep GPIO19 $pins && ! holds 19"
check "a transfer completes" 'test -c /dev/spidev9.0 && echo hello >/dev/spidev9.0'
echo @end
