/* SPI mode 0 on GPIO registers. Freestanding, so that the tests can run it in an emulator. */
#ifndef SDPI_SHIFT_H
#define SDPI_SHIFT_H

#include <stddef.h>
#include <stdint.h>

/* Options. native.py has the same values, and says when each is needed. */
enum {
    SDPI_ARM11 = 1,              /* the core is that of the first Pi and the Zero */
    SDPI_SAMPLE_BEFORE_RISE = 2, /* read DO before CLK rises, rather than before it falls */
    SDPI_READ_FIRST = 4,         /* read a register before the first edge */
    SDPI_READ_AFTER_EDGES = 8,   /* read a register after every edge */
};

struct sdpi_port {
    volatile uint32_t *set;         /* writing a 1 drives that pin high */
    volatile uint32_t *clear;       /* writing a 1 drives that pin low */
    const volatile uint32_t *level; /* reads every pin */
    uint32_t clk, di, dout;         /* each pin's bit in those registers */
    uint32_t spins;                 /* processor cycles in half a clock period; 1 or more */
    uint32_t options;
};

/* Send `length` bytes, and store the card's in `received` unless that is NULL.
 * CLK is low and DI high, before and after. */
void sdpi_shift(const struct sdpi_port *port, const uint8_t *sent, uint8_t *received,
                size_t length);

#endif
