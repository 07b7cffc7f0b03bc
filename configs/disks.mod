% Three disks that survive one failure. Data is lost if a second fails before the first is rebuilt. Times are in hours.
\model{
  \constant{shape}{1.2}  \constant{life}{5e4}  \constant{rebuild}{48.0}
  \statevector{\type{short}{a, b, c}}  // 1 while the disk is being rebuilt
  \initial{a = 0; b = 0; c = 0;}
  \helpvalue{int}{down}{a + b + c}
  \transition{fail}{\condition{!a && down < 2} \action{next->a = 1;} \delay{weibull(shape, life)}}
  \transition{fail}{\condition{!b && down < 2} \action{next->b = 1;} \delay{weibull(shape, life)}}
  \transition{fail}{\condition{!c && down < 2} \action{next->c = 1;} \delay{weibull(shape, life)}}
  \transition{rebuilt}{\condition{down == 1} \action{next->a = 0; next->b = 0; next->c = 0;} \delay{det(rebuild)}}
}
\passage{\targetcondition{down == 2}}
