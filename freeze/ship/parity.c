/* Parity through libfec. A symbol is two bytes, low one first; an odd block ends with a zero. */
#include "freeze/ship/parity.h"

#include <fec.h>

enum {
    SYMBOL_BITS = 16,
    FIELD_POLYNOMIAL = 0x1100b,
    WORD_SYMBOLS = (1 << SYMBOL_BITS) - 1,
    PARITY_SYMBOLS = PARITY_SIZE / 2,
};

void parity_codec_free(struct parity_codec *codec)
{
    if (codec->code)
        free_rs_int(codec->code);
    free(codec->word);
    *codec = (struct parity_codec){0};
}

/* Shortens the code to a block of `size` bytes. */
static int codec_fit(struct parity_codec *codec, size_t size)
{
    size_t symbols = (size + 1) / 2;

    if (codec->symbols == symbols)
        return 0;
    parity_codec_free(codec);
    codec->word = calloc(symbols + PARITY_SYMBOLS, sizeof(*codec->word));
    codec->code = init_rs_int(SYMBOL_BITS, FIELD_POLYNOMIAL, 1, 1, PARITY_SYMBOLS,
                              (int)(WORD_SYMBOLS - PARITY_SYMBOLS - symbols));
    if (!codec->word || !codec->code)
        return fail_memory();
    codec->symbols = symbols;
    return 0;
}

static void to_symbols(const uint8_t *bytes, size_t size, unsigned *symbols)
{
    for (size_t i = 0; i < size; i += 2)
        symbols[i / 2] = bytes[i] | (i + 1 < size ? bytes[i + 1] << 8 : 0);
}

static void to_bytes(const unsigned *symbols, uint8_t *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++)
        bytes[i] = (uint8_t)(symbols[i / 2] >> 8 * (i % 2));
}

int parity_make(struct parity_codec *codec, struct span block, uint8_t parity[PARITY_SIZE])
{
    TRY(codec_fit(codec, block.size));
    to_symbols(block.data, block.size, codec->word);
    encode_rs_int(codec->code, codec->word, codec->word + codec->symbols);
    to_bytes(codec->word + codec->symbols, parity, PARITY_SIZE);
    return 0;
}

int parity_repair(struct parity_codec *codec, uint8_t *block, size_t size,
                  const uint8_t parity[PARITY_SIZE])
{
    TRY(codec_fit(codec, size));
    to_symbols(block, size, codec->word);
    to_symbols(parity, PARITY_SIZE, codec->word + codec->symbols);
    if (decode_rs_int(codec->code, codec->word, NULL, 0) < 0)
        return fail_plain(EBADMSG);
    to_bytes(codec->word, block, size);
    return 0;
}
