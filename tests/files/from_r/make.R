# Writes the files of this folder: Rscript make.R
d <- data.frame(a=c(1.5,NA,3,4), b=c(1L,2L,NA,7L), ok=c(TRUE,FALSE,NA,TRUE), r=factor(c("low","high",NA,"mid"),c("low","mid","high"),ordered=TRUE), site=factor(c("x","y","x",NA)), day=as.Date("2024-01-01")+0:3, when=as.POSIXct("2024-01-01",tz="UTC")+0:3, s=c("é","b",NA,"b"), n=1:4)
d$h <- structure(c(1,2,9,8), labels=c(never=1,often=2,Refused=9,dk=8), na_values=8, class=c("haven_labelled_spss","haven_labelled","vctrs_vctr","double"))
d$big <- structure(c(4.940656e-324*5, -0, 4.940656e-324*7, 0), class="integer64")
class(d) <- c("tbl_df","tbl","data.frame")
saveRDS(d,"frame.rds")
m <- matrix(c(1L,NA,3L,4L,6L,5L),3,dimnames=list(NULL,c("u","v")))
named <- data.frame(u=c(1,2,4),v=c(3,1,2),row.names=c("oak","elm","ash"))
twice <- data.frame(u=c(1,2,4),u=c(3,1,2),check.names=FALSE)
bare <- matrix(c(1,2,4,3,1,2),3); note <- "text"; f <- function(x) x+1
series <- ts(named)
save(m,named,twice,bare,note,f,series,file="workspace.RData",compress="xz")
saveRDS(named,"ascii.rds",ascii=TRUE)
# The classes of lubridate, xts and zoo are built by hand, as those packages store them.
Period <- setClass("Period", contains="numeric", representation(year="numeric", month="numeric", day="numeric", hour="numeric", minute="numeric"))
zoned <- as.POSIXct("2024-03-31 09:00", tz="Asia/Tokyo") + 3600*0:2
w <- data.frame(zoned); w$scaled <- scale(1:3); w$stamp <- as.POSIXlt(zoned); w$wide <- bare
w$slept <- Period(c(5,0,0), year=rep(0,3), month=rep(0,3), day=c(0,0,1), hour=c(25,2,0), minute=c(0,1,0))
study <- list(title="sleep", waves=list(first=w)); counts <- table(a=1:2, b=1:2); fit <- lm(u ~ v, data=named)
save(study, counts, fit, file="study.RData", compress="xz")
xts <- structure(m, index=structure(as.numeric(zoned), tzone="Asia/Tokyo", tclass=class(zoned)), class=c("xts","zoo"))
saveRDS(list(xts=xts, more=list(structure(m, index=as.Date("2024-01-01")+c(0,1,4), class="zoo"))), "series.rds")
glm <- glm(u ~ v, data=named)["family"]; save(named, glm, file="glm.RData", compress="xz")
