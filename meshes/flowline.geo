// A mountain glacier along its flowline, in metres: a start for your own 2-D mesh.
// Draw a section in gmsh's x-y plane; its second axis becomes z.

coarse = 30;
fine = 15; // at the bed, where the ice shears most

// The bed, from the bergschrund over a hollow and a rock step to the snout.
Point(1) = {0, 3140, 0, fine};
Point(2) = {500, 2960, 0, fine};
Point(3) = {1100, 2880, 0, fine};
Point(4) = {1700, 2830, 0, fine};
Point(5) = {2400, 2690, 0, fine};
Point(6) = {3000, 2620, 0, fine};
Spline(1) = {1:6};

// The surface, back up the glacier.
Point(7) = {3000, 2650, 0, fine};
Point(8) = {2400, 2810, 0, coarse};
Point(9) = {1500, 2970, 0, coarse};
Point(10) = {600, 3090, 0, coarse};
Point(11) = {0, 3170, 0, fine};
Spline(3) = {7:11};

Line(2) = {6, 7};
Line(4) = {11, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

// A case file gives conditions to these names.
Physical Curve("bed") = {1};
Physical Curve("snout") = {2};
Physical Curve("surface") = {3};
Physical Curve("bergschrund") = {4};
Physical Surface("ice") = {1};

Mesh.ElementOrder = 2; // curved cells, which follow the bed
