/* Replays the export "chip" on an MPS2 board under QEMU, and prints what each step took.
 * The linker's --wrap puts the meter around the step. */
#include <stdint.h>
#include <stdio.h>

#include "chip.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004)
#define TIMER_RELOAD REGISTER(0x40000008)

/* Under -icount shift=0 an instruction takes 1 ns, and the timer counts down at 25 MHz. */
enum { INSTRUCTIONS_PER_TICK = 40, PAINTED_WORDS = 4096, PAINT = 0x5A17C3E9 };

void _start(void);
int __real_chip_step(chip_state *, const double *, const chip_request *, double *);

static void reset(void) {
    COPROCESSOR_ACCESS |= 0xFu << 20; /* the FPU */
    __asm__ volatile("dsb\n isb");
    _start();
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20400000, reset};

int __wrap_chip_step(chip_state *state, const double *y, const chip_request *request, double *u) {
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int i = 1; i <= PAINTED_WORDS; i++) {
        top[-i] = PAINT;
    }
    TIMER_RELOAD = TIMER_VALUE = UINT32_MAX;
    TIMER_CONTROL = 1;
    const uint32_t before = TIMER_VALUE;
    const int status = __real_chip_step(state, y, request, u);
    const uint32_t ticks = before - TIMER_VALUE;
    int words = PAINTED_WORDS;
    while (words > 0 && top[-words] == PAINT) {
        words--;
    }
    printf("%lu %d\n", (unsigned long)ticks * INSTRUCTIONS_PER_TICK, 4 * words);
    return status;
}

int main(void) {
    static chip_state state;
    const double difference = chip_replay(&state);
    printf("%u %g\n", (unsigned)sizeof state, difference);
    return 0;
}
