// A glacier tongue in a U-shaped valley, in metres. x points down the valley and z up.
// The case's `tilt` makes the valley slope, so the mesh itself lies level.
SetFactory("OpenCASCADE");

cell_size = 55; // halve it for eight times the cells

// Cross sections, from the head of the valley down: it narrows over a rock step, then opens.
position[] = {0, 600, 1200, 1800};
half_width[] = {420, 400, 320, 400};
depth[] = {220, 230, 170, 200};
wall = 30; // the ice's thickness at the margin

// The valley is symmetric, so only the half with y > 0 is meshed.
For i In {0:#position[] - 1}
  p = newp;
  Point(p) = {position[i], 0, 0};
  Point(p + 1) = {position[i], 0, -depth[i]};
  Point(p + 2) = {position[i], half_width[i] / 2, -depth[i]};
  Point(p + 3) = {position[i], half_width[i], -wall};
  Point(p + 4) = {position[i], half_width[i], 0};
  c = newc;
  Line(c) = {p, p + 1};
  Bezier(c + 1) = {p + 1, p + 2, p + 3}; // a parabola
  Line(c + 2) = {p + 3, p + 4};
  Line(c + 3) = {p + 4, p};
  section[i] = newcl;
  Wire(section[i]) = {c:c + 3};
EndFor
ThruSections(1) = {section[]};

// Boundaries are found by where they lie, which survives changes to the sections.
length = position[#position[] - 1];
far = 10 * length;
head() = Surface In BoundingBox {-1, -far, -far, 1, far, far};
foot() = Surface In BoundingBox {length - 1, -far, -far, length + 1, far, far};
centre() = Surface In BoundingBox {-far, -1, -far, far, 1, far};
top() = Surface In BoundingBox {-far, -far, -1, far, far, 1};
rock() = Abs(Boundary {Volume {1};});
rock() -= {head(), foot(), centre(), top()};

// A case file gives conditions to these names.
Physical Surface("head") = head();
Physical Surface("foot") = foot();
Physical Surface("centre") = centre();
Physical Surface("surface") = top();
Physical Surface("bed") = rock();
Physical Volume("ice") = {1};

Mesh.MeshSizeMin = cell_size;
Mesh.MeshSizeMax = cell_size;
Mesh.ElementOrder = 2; // curved cells, which follow the bed
