-- A table to mirror. The people are made up.
CREATE TABLE members (id integer PRIMARY KEY, name text, city text);
INSERT INTO members VALUES (1, 'Ann', 'Oslo'), (2, 'Bo', 'Lyon'), (3, 'Cy', 'Riga');
