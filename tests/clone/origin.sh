# Makes origin.git and library.git in the current directory.
git init -q -b main library
(cd library && echo one >library.c && git add . && git commit -qm "A library")
git clone -q --bare library library.git

git init -q -b main first
cd first
git config core.safecrlf false
mkdir -p src/deep docs 'odd name' scripts
printf '*.o\nbuild/\n' >.gitignore
printf '*.log\n' >src/.gitignore
printf '*.bat text eol=crlf\n*.h ident\n*.ps1 text working-tree-encoding=UTF-16LE eol=crlf\n' >.gitattributes
printf '*.txt text=auto eol=crlf\n' >docs/.gitattributes
seq 1 30 >src/main.c
seq 100 130 >src/deep/util.c
printf '/* $Id$ */\n' >src/version.h
printf 'one\ntwo\n' >scripts/run.bat
printf 'caf\303\251\n' | iconv -t UTF-16LE -f UTF-8 >scripts/run.ps1
printf '#!/bin/sh\n' >scripts/run.sh && chmod +x scripts/run.sh
printf 'plain\ntext\n' >docs/notes.txt
printf 'binary\0\n' >docs/binary.txt
echo odd >"odd name/caf$(printf '\303\251')"
: >empty
ln -s src/main.c link
git submodule -q add "$PWD/../library.git" vendor/library
git config -f .gitmodules submodule.vendor/library.url ../library.git
git add . && git commit -qm First && git tag -a v1.0 -m "The first"
sed -i 's/^5$/five/' src/main.c && git commit -qam Second
git switch -qc topic
sed -i 's/^25$/twenty-five/' src/main.c && git mv src/deep src/moved && echo new >docs/topic.md
git add . && git commit -qm Topic
git switch -qc clash main
sed -i 's/^1$/uno/' src/main.c && git commit -qam Clash
git switch -q main
echo Read me >README && git add . && git commit -qm Third
cd ..
git clone -q --bare first origin.git
