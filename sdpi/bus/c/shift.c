#include "shift.h"

/* No Pi takes more than one branch a cycle, so this lasts `cycles` or longer. */
static inline void spin(uint32_t cycles)
{
#pragma GCC unroll 1
    do
        __asm__ volatile("" : "+r"(cycles));
    while (--cycles);
}

/* Go from the pins in `high` to those in `wanted`, so DI falls in the same write as CLK. */
static inline void settle(const struct sdpi_port *p, uint32_t high, uint32_t wanted)
{
    if (high & ~wanted)
        *p->clear = high & ~wanted;
    if (wanted & ~high)
        *p->set = wanted & ~high;
}

void sdpi_shift(const struct sdpi_port *port, const uint8_t *sent, uint8_t *received,
                size_t length)
{
    const struct sdpi_port p = *port; /* a copy can stay in registers */
    uint32_t high = p.di;             /* which of CLK and DI are high now */

    for (size_t i = 0; i < length; i++) {
        unsigned sample = 0;

        for (unsigned bit = 0x80; bit; bit >>= 1) {
            const uint32_t di = sent[i] & bit ? p.di : 0;

            settle(&p, high, di);
            spin(p.spins);
            *p.set = p.clk;
            high = p.clk | di;
            if (received && (*p.level & p.dout))
                sample |= bit;
            spin(p.spins);
        }
        if (received)
            received[i] = (uint8_t)sample;
    }
    settle(&p, high, p.di);
}
