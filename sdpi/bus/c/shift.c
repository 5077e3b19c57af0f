#include "shift.h"

#define INLINE static inline __attribute__((always_inline))

/* Finish every register access before anything that follows begins. Without this, an
 * out-of-order core runs a spin while an access is still waiting, and two edges leave together. */
INLINE void barrier(__attribute__((unused)) uint32_t options)
{
#if defined __aarch64__ || (defined __arm__ && __ARM_ARCH >= 7)
    __asm__ volatile("dsb sy\n\tisb" ::: "memory");
#elif defined __arm__
    /* 32-bit Raspberry Pi OS is built for ARMv6 but runs on every Pi. The ARM11 lacks the newer
     * instructions, and on later cores the kernel may trap the older one. */
    if (options & SDPI_ARM11)
        __asm__ volatile("mcr p15, 0, %0, c7, c10, 4" ::"r"(0) : "memory");
    else
        __asm__ volatile(".inst 0xf57ff04f\n\t.inst 0xf57ff06f" ::: "memory"); /* dsb sy; isb */
#else
    __sync_synchronize();
#endif
}

/* A read returns only after the writes before it have reached the pins. */
INLINE uint32_t read_pins(const struct sdpi_port *p, uint32_t options)
{
    const uint32_t levels = *p->level;

    barrier(options);
    return levels;
}

/* Wait for half a period, counted from when the last edge reached its pin. No Pi takes more than
 * one branch a cycle, so the loop lasts `spins` cycles or longer. */
INLINE void hold(const struct sdpi_port *p, uint32_t options)
{
    uint32_t cycles = p->spins;

    if (options & SDPI_READ_AFTER_EDGES)
        (void)*p->level;
    barrier(options);
#pragma GCC unroll 1
    do
        __asm__ volatile("" : "+r"(cycles));
    while (--cycles);
}

/* Go from the pins in `high` to those in `wanted`, so DI falls in the same write as CLK. */
INLINE void settle(const struct sdpi_port *p, uint32_t high, uint32_t wanted)
{
    if (high & ~wanted)
        *p->clear = high & ~wanted;
    if (wanted & ~high)
        *p->set = wanted & ~high;
}

INLINE void shift(const struct sdpi_port *p, const uint8_t *sent, uint8_t *received, size_t length,
                  uint32_t options)
{
    uint32_t high = p->di; /* which of CLK and DI are high now */

    for (size_t i = 0; i < length; i++) {
        unsigned sample = 0;

        for (unsigned bit = 0x80; bit; bit >>= 1) {
            const uint32_t di = sent[i] & bit ? p->di : 0;
            uint32_t levels = 0;

            settle(p, high, di);
            hold(p, options);
            if (received && options & SDPI_SAMPLE_BEFORE_RISE)
                levels = read_pins(p, options);
            *p->set = p->clk;
            high = p->clk | di;
            hold(p, options);
            if (received && !(options & SDPI_SAMPLE_BEFORE_RISE))
                levels = read_pins(p, options);
            sample |= levels & p->dout ? bit : 0;
        }
        if (received)
            received[i] = (uint8_t)sample;
    }
    settle(p, high, p->di);
}

void sdpi_shift(const struct sdpi_port *port, const uint8_t *sent, uint8_t *received,
                size_t length)
{
    const struct sdpi_port p = *port; /* a copy can stay in registers */

    if (p.options & SDPI_READ_FIRST)
        read_pins(&p, p.options);
    /* The usual case gets a copy of the loop that tests no option. */
    if (p.options & ~SDPI_READ_FIRST)
        shift(&p, sent, received, length, p.options);
    else
        shift(&p, sent, received, length, 0);
}
