; A tiny Z80 monitor for a 6850 ACIA at port 80h. Each key dumps the next 16 bytes of memory.
; Build: z80asm -o monitor.bin monitor.asm
;        srec_cat monitor.bin -binary -offset 0x1800 -o monitor.hex -intel -address-length=2 -obs=16

status:	equ 80h
data:	equ 81h

	org 1800h
	ld hl,banner
greet:	ld a,(hl)
	or a
	jr z,start
	call putc
	inc hl
	jr greet

start:	ld hl,0
row:	in a,(status)		; bit 0: a key has come
	rrca
	jr nc,row
	in a,(data)
	ld a,h
	call hex
	ld a,l
	call hex
	ld b,16
cell:	ld a,' '
	call putc
	ld a,(hl)
	call hex
	inc hl
	djnz cell
	ld a,13
	call putc
	ld a,10
	call putc
	jr row

hex:	push af
	rrca
	rrca
	rrca
	rrca
	call digit
	pop af
digit:	and 0fh
	cp 10
	jr c,small
	add a,7
small:	add a,'0'
putc:	push af
busy:	in a,(status)		; bit 1: there is room to send
	and 2
	jr z,busy
	pop af
	out (data),a
	ret

banner:	db "sdpi monitor v2",13,10,0
